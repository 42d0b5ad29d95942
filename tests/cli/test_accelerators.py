"""These tests check that no spelling of `trainer.accelerator` leads to MPS, which has no float64."""

import pytest
from lightning.pytorch.accelerators import MPSAccelerator


@pytest.mark.parametrize("accelerator", ["mps", "gpu"])
def test_mps_is_refused_on_a_mac(train, monkeypatch, accelerator):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    done = train(f"trainer.accelerator={accelerator}")
    assert done.code == 2 and "float64" in done.err
