import signal

import numpy as np
import pytest

import rfpinn
from rfpinn.solution.progress import ProgressBar


def test_progress_goes_to_standard_error_and_fits_80_columns(root, capsys):
    front = rfpinn.Problem.from_file(root / "examples/burgers_front.yaml")
    rfpinn.solve(front, 1e-3)
    assert capsys.readouterr() == ("", "")
    rfpinn.solve(front, 1e-3, progress=True)
    out, err = capsys.readouterr()
    assert not out and max(map(len, err.splitlines())) < 80
    assert err.splitlines()[-1].startswith("[##############]")


def test_in_time_the_bar_shows_the_share_of_the_span(make, monkeypatch):
    seen = []
    monkeypatch.setattr(ProgressBar, "update", lambda self, share, text, *_: seen.append((share, text)))
    rfpinn.solve(make("u_tt = -1e5*u", ["u = 1 at t = 0", "u_t = 0 at t = 0"], on="t"), 1e-3, progress=True)
    steps = [
        (share, float(text.split("t = ")[1].split()[0].rstrip(",")))
        for share, text in seen[:-1]
        if "t = " in text
    ]
    shares, times = np.array(steps).T
    assert len(steps) > 2 and shares == pytest.approx(times, abs=0.01)


def test_ctrl_c_hands_back_the_best_solution(make, monkeypatch):
    def interrupt(self, share, text, *_):
        if "error" in text:
            signal.default_int_handler(signal.SIGINT, None)  # a background job would ignore the signal itself

    monkeypatch.setattr(ProgressBar, "update", interrupt)
    with pytest.raises(KeyboardInterrupt) as stop:
        rfpinn.solve(make("-lap(u) = 1", "u = 0 on boundary"), 1e-11, progress=True)
    solution = stop.value.solution
    assert isinstance(stop.value, rfpinn.NotConverged) and solution.result.status == "interrupted"
    assert solution(x=0.5, y=0.5) == pytest.approx(0.0736713533, rel=0.01)
