"""The commands and code in the docs, run in order as a reader would."""

import re
import shlex
import sys
import types
from pathlib import Path

import pytest
from lightning.pytorch import Trainer

import rfpinn
import rfpinn.training

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALLER = {
    "train": ["logger=csv", "plots=false"],
    "experiment": ["trainer.max_steps=2", "data.interior=40", "seed=0"],
}


def run_page(page, cli, monkeypatch):
    module, ran = types.ModuleType("page"), 0
    monkeypatch.setitem(sys.modules, "page", module)
    for language, text in re.findall(
        r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL
    ):
        if language == "python":
            exec(compile(text, str(page), "exec"), vars(module))
        elif language == "yaml":
            head = (
                ""
                if "domain:" in text
                else "domain: {x: [0, 0.1], y: [0, 0.05]}\nfields: u\nequations: lap(u) = 0\n"
            )
            Path("plate.yaml").write_text(head + text)
            rfpinn.Problem.from_file("plate.yaml")
        for line in text.splitlines() * (language == "sh"):
            words = shlex.split(re.sub(r"^\S*python scripts/(\w+)\.py", r"rfpinn \1", line), comments=True)
            if words[:1] == ["make"]:
                assert re.search(rf"^{words[1]}:", (ROOT / "Makefile").read_text(), flags=re.MULTILINE)
            elif words[:1] == ["rfpinn"]:
                done = cli(
                    *words[1:], *(each for key, extra in SMALLER.items() if key in line for each in extra)
                )
                assert done.code == 0 or done.code == 3 and "experiment" in line, (line, done.err)
        ran += 1
    return vars(module), ran


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search(r"```(sh|python|yaml)", page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_every_sample_runs(page, cli, monkeypatch):
    assert run_page(page, cli, monkeypatch)[1] > 0


@pytest.mark.filterwarnings("ignore")
def test_the_extensions_in_contributing_work(cli, monkeypatch, builtin):
    names, problem = run_page(ROOT / "CONTRIBUTING.md", cli, monkeypatch)[0], builtin("advection_diffusion")
    assert rfpinn.solve(problem, model=names["UniformWaves"]()).result.rel_l2 < 3e-5
    module = rfpinn.training.GradientModule(problem, names["UniformWaves"](50), names["RMSprop"]())
    Trainer(max_epochs=50, logger=False, enable_checkpointing=False).fit(
        module, datamodule=rfpinn.training.CollocationData(problem)
    )
    assert module.solution().result.rel_l2 < 0.5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [
        link
        for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
        if not (page.parent / link).exists()
    ] == []


def test_every_public_name_is_documented():
    text = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name in rfpinn.__all__ + rfpinn.training.__all__ if name not in text] == []
    assert all(getattr(rfpinn, name) for name in rfpinn.__all__)
