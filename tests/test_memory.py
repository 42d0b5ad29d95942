import pytest

from rfpinn.memory import group_limits


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": "1000", "slurm/memory.max": "5000"},
        ),
        (
            "4:cpu:/other\n3:memory:/slurm/job",
            {"memory/slurm/job/memory.limit_in_bytes": "1000", "memory/other/memory.limit_in_bytes": "1"},
        ),
        ("3:memory:/docker/box", {"memory/memory.limit_in_bytes": "1000"}),
        ("0::/", {"memory.max": "1000"}),
    ],
)
def test_the_tightest_control_group_is_found(tmp_path, groups, files):
    for name, text in (
        {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": groups}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(group_limits(tmp_path)) == 1000
