"""These tests run the commands and code in the docs in order, as a reader would, and follow the links."""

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
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]

CHEAPER_OVERRIDES = {
    "train": ["logger=csv", "plots=false"],
    "experiment": ["trainer.max_steps=2", "data.interior=40", "seed=0"],
    "elm,pinn": ["trainer.max_steps=20", "data.interior=200"],
}
"""A command that contains one of these keys gets its overrides, so that the test stays quick."""

MINIMAL_PROBLEM = "domain: {x: [0, 0.1], y: [0, 0.05]}\nfields: u\nequations: lap(u) = 0\n"
"""These lines complete a YAML sample that shows only a part of a problem file."""


def samples_of(page):
    """Return the language and the text of each fenced sample that can be run."""
    samples = re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    return [(language, text) for language, text in samples if language in ("python", "yaml", "sh")]


def save_and_read_problem(text):
    """Save the sample as plate.yaml, which is the name that the page's later commands use."""
    if "domain:" not in text:
        text = MINIMAL_PROBLEM + text
    Path("plate.yaml").write_text(text)
    rfpinn.Problem.from_file("plate.yaml")


def run_command(line, cli):
    """Run an rfpinn command. For a make command, check only that the target exists."""
    as_installed = re.sub(r"^\S*python scripts/(\w+)\.py", r"rfpinn \1", line)
    words = shlex.split(as_installed, comments=True)
    if words[:1] == ["make"]:
        assert re.search(rf"^{words[1]}:", (ROOT / "Makefile").read_text(), flags=re.MULTILINE)
    elif words[:1] == ["rfpinn"]:
        arguments = words[1:]
        for key, overrides in CHEAPER_OVERRIDES.items():
            if key in line:
                arguments += overrides
        finished = cli(*arguments)
        # After only two steps, an experiment's run may count as diverged, which exits with 3.
        allowed_codes = (0, 3) if "experiment" in line else (0,)
        assert finished.code in allowed_codes, (line, finished.err)


def run_page(page, cli, monkeypatch):
    """Run the page's samples in order, and return the names that its Python samples define."""
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    samples = samples_of(page)
    assert samples
    for language, text in samples:
        if language == "python":
            exec(compile(text, str(page), "exec"), vars(module))
        elif language == "yaml":
            save_and_read_problem(text)
        else:
            for line in text.splitlines():
                run_command(line, cli)
    return vars(module)


def anchors_of(page):
    """Return the anchors that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search(r"```(sh|python|yaml)", page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_every_sample_runs(page, cli, monkeypatch):
    run_page(page, cli, monkeypatch)


@pytest.mark.filterwarnings("ignore")
def test_the_extensions_in_contributing_work(cli, monkeypatch, builtin):
    names = run_page(ROOT / "CONTRIBUTING.md", cli, monkeypatch)
    problem = builtin("advection_diffusion")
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_sections_name_a_heading(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert anchor in anchors_of(target), f"{path}#{anchor}"


def test_every_public_name_is_documented():
    text = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name in rfpinn.__all__ + rfpinn.training.__all__ if name not in text] == []
    assert all(getattr(rfpinn, name) for name in rfpinn.__all__)
