import pytest

import rfpinn
from rfpinn.memory import cgroup_limits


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
    assert min(cgroup_limits(tmp_path)) == 1000


def test_steps_in_time_stop_before_their_factors_outgrow_the_memory(monkeypatch):
    # The first boxes that this quench asks for take 1.8 GB, with the factors of both solutions.
    monkeypatch.setattr("rfpinn.methods.elements.adaptivity.memory_budget.memory_limit", lambda: 1.5e9)
    quench = rfpinn.Problem(
        domain={"x": [0, 1], "y": [0, 1], "z": [0, 1], "t": [0, 0.1]},
        fields=["u"],
        equations=["u_t = lap(u)"],
        conditions=["u = 1 at t = 0", "u = 0 on boundary"],
    )
    with pytest.raises(rfpinn.NotConverged) as short:
        rfpinn.solve(quench, 1e-3)
    assert short.value.solution.result.cause == "memory"
