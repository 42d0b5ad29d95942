"""These tests check that a run or a sweep replaces and deletes only the files that a run wrote."""

import errno
import json
import shutil
from pathlib import Path

import pytest

from rfpinn.cli import ownership, saving

SMALL = ("pde=elliptic", "tol=null", "model.features=10", "model.sigma=1", "data.interior=30", "data.test=30")
MINE = "step,loss\n1,2\n"


def plant(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(MINE)


def are_intact(*names):
    return all(Path(name).read_text() == MINE for name in names)


def forget_the_list_of_files(folder):
    record = json.loads(Path(folder, "job.json").read_text())
    del record["files"]
    Path(folder, "job.json").write_text(json.dumps(record))


def fail_as_a_full_disk(*arguments, **keywords):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    "name",
    [
        *ownership.DATA_FILES,
        *ownership.PICTURES,
        *("job.json", ".lock", ".hydra", ".hydra/config.yaml", ".hydra/overrides.yaml"),
        *("wandb", "checkpoints", "fit-profile.txt"),
    ],
)
def test_a_foreign_file_is_refused_by_name(cli, name):
    plant(f"run/{name}")
    writers = ("callbacks=model_checkpoint", "+trainer.profiler=simple")
    done = cli("train", *SMALL, *writers, "output_dir=run", "overwrite=true")
    assert done.code == 2 and f"run/{name} is in the way" in done.err and not done.out
    assert are_intact(f"run/{name}")


def test_no_key_lets_a_run_replace_a_foreign_file(train):
    plant("a/metrics.csv", "b/last.ckpt")
    for key in ("resume=false", "resume=true"):
        assert "a/metrics.csv is in the way" in train(*SMALL, "output_dir=a", key).err
        assert "b/last.ckpt" in train(*SMALL, "output_dir=b", key).err
    assert are_intact("a/metrics.csv", "b/last.ckpt")


@pytest.mark.parametrize("has_list", [True, False])
def test_overwriting_spares_what_the_user_added_or_replaced(train, has_list):
    arguments = (*SMALL, "output_dir=run", "overwrite=true")
    assert train(*arguments).code == 0
    if not has_list:
        forget_the_list_of_files("run")
    mine = ("run/solution.png", "run/.notes.partial", "run/checkpoints/best.ckpt", "run/metrics.csv")
    plant(*mine)
    assert "run/metrics.csv is in the way" in train(*arguments).err and are_intact(*mine)
    Path("run/metrics.csv").unlink()
    assert train(*arguments).code == 0 and are_intact(*mine[:-1])


def test_overwriting_deletes_only_our_own_wandb_runs(cli, train):
    assert cli("train", *SMALL, "output_dir=run").code == 0
    (ours,) = Path("run/wandb").glob("offline-run-*")
    mine = ("run/wandb/offline-run-1-abc/run-abc.wandb", "run/wandb/settings", ours / "files/notes.txt")
    plant(*mine)
    forget_the_list_of_files("run")
    assert ownership.own_files(Path("run")) >= {*ownership.DATA_FILES, *ownership.PICTURES}
    assert train(*SMALL, "output_dir=run", "overwrite=true").code == 0
    assert are_intact(*mine) and not list(Path("run").glob("*.png"))
    assert [path.name for path in ours.rglob("*")] == ["files", "notes.txt"]


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_the_files_of_earlier_releases_are_recognised(root, version):
    plant("run/job.json")
    Path("run/job.json").write_text('{"overrides": [], "sweep": null, "exit_code": 0}')
    shutil.copy(root / "tests/fixtures" / version / "adam.ckpt", "run/last.ckpt")
    shutil.copy(root / "tests/fixtures" / version / "global.safetensors", "run/solution.safetensors")
    assert ownership.own_files(Path("run")) == {"job.json", "last.ckpt", "solution.safetensors"}


@pytest.mark.parametrize("name", ["multirun.yaml", "1", "1/metrics.csv", "1/job.json", "1/refused.json"])
def test_a_sweep_is_refused_before_its_first_job(train, name):
    plant(f"sweep/{name}")
    done = train("-m", *SMALL, "seed=0,1", "output_dir=sweep", "overwrite=true")
    assert done.code == 2 and f"sweep/{name} is in the way" in done.err
    assert are_intact(f"sweep/{name}") and not Path("sweep/0").exists()


def test_a_sweep_ignores_folders_that_are_not_its_jobs(train):
    mine = ("sweep/2/metrics.csv", "sweep/notes/refused.json")
    plant(*mine)
    Path("sweep/notes/job.json").write_text('{"title": "mine"}')
    done = train("-m", *SMALL, "seed=0,1", "output_dir=sweep")
    assert done.code == 0 and "2 of 2 jobs" in done.out and are_intact(*mine)


@pytest.mark.parametrize("flags", [(), ("-m",)])
@pytest.mark.parametrize("writer", ["tempfile.TemporaryFile", "os.fsync"])
def test_a_full_disk_exits_with_1(train, monkeypatch, flags, writer):
    monkeypatch.setattr(writer, fail_as_a_full_disk)
    done = train(*flags, *SMALL, "output_dir=run")
    assert done.code == 1 and "No space left" in done.err


def test_an_earlier_result_does_not_hide_a_full_disk(train, monkeypatch):
    assert train(*SMALL, "output_dir=run").code == 0
    monkeypatch.setattr(saving, "write_json", fail_as_a_full_disk)
    assert train(*SMALL, "output_dir=run", "ckpt_path=run").code == 1
