"""These tests check how a result is read back from JSON, and which of its numbers become metrics."""

import json
from dataclasses import asdict

import pytest

from rfpinn.files import strict_json
from rfpinn.results.result import Result, from_json, headline_numbers

RESULT = Result(
    status="converged",
    reason="",
    unknowns={"k": {"value": 2.0, "stderr": None}},
    eigenvalues=[{"value": 1 + 2j, "error": 0.1}, {"value": 3.0, "error": 0.2}],
    outputs={
        "number": {"value": 4.0, "error": 0.3},
        "undefined": {"value": None, "error": None},
        "curve": {"t": [0.0, 1.0], "value": [5j, 6 - 1j], "error": [0.4, 0.5]},
        "by_mode": {"value": [7.0, 8.0], "error": [0.6, 0.7], "mode": [0, 1]},
        "family": {"a": [0.0, 1.0], "value": [9.0, 10.0], "error": [0.8, 0.9]},
    },
)


def through_json(entries):
    return json.loads(strict_json(entries))


def test_a_result_with_complex_numbers_comes_back_from_json():
    assert from_json(through_json(asdict(RESULT))) == RESULT


@pytest.mark.parametrize("entries", [asdict(RESULT), through_json(asdict(RESULT))])
def test_headline_numbers_are_real_and_single(entries):
    assert headline_numbers(entries) == {
        "unknowns/k": (2, None),
        "eigenvalues/re(eigenvalue[0])": (1, 0.1),
        "eigenvalues/im(eigenvalue[0])": (2, 0.1),
        "eigenvalues/eigenvalue[1]": (3, 0.2),
        "outputs/number": (4, 0.3),
        "outputs/re(curve)": (6, 0.5),
        "outputs/im(curve)": (-1, 0.5),
        "outputs/by_mode[0]": (7, 0.6),
        "outputs/by_mode[1]": (8, 0.7),
    }


def test_a_result_from_before_outputs_existed_has_no_headline_numbers():
    assert headline_numbers({"status": "converged"}) == {}
