from pathlib import Path

import pytest

from benchmarks.fuzz import TARGETS, fuzz

HEAD = "domain: {x: [0, 1]}\nfields: [u]\n"
ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 60))
CHAIN = "define:\n  a0: x*u\n" + "".join(f"  a{i}: sin(a{i - 1})*cos(a{i - 1})\n" for i in range(1, 400))
PAST_THE_LIMITS = {
    "larger than the limit": "#" * 2**21,
    "longer than the limit": HEAD + "equations: u_x = " + "1 + " * 9000 + "1",
    "formula is nested deeper": HEAD + "equations: u_x = " + "(" * 5000 + "1" + ")" * 5000,
    "file is nested deeper": "a: " + "[" * 50000 + "]" * 50000,
    "with its aliases": ALIASES,
    "nested operations": HEAD + CHAIN + "equations: u_x = a399",
    "limit of 300000 operations": "dim: 2000\n" + HEAD + "equations: lap(lap(lap(u))) = 0",
    "limited to order": HEAD + "equations: u_xxxxxxxxx = 0",
    "dim must be": "dim: 1e9\n" + HEAD + "equations: lap(u) = 0",
    "not a finite number": HEAD + "equations: u_x = 9^9^9^9",
    "alternatives": HEAD
    + "equations: u_x = 0\nconditions: u = 0 on "
    + " and ".join(["(x < 1 or x > 0)"] * 30),
}
UNDER_CAPS = """
import resource, sys, rfpinn
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
attempts = [lambda name=name: rfpinn.Problem.from_file(name) for name in sys.argv[1:]]
line = rfpinn.Problem(domain={"x": [0, 1]}, fields="u", equations="u_x = 1", conditions="u = 0 at x = 0")
attempts.append(lambda: rfpinn.solve(line, None, model=rfpinn.RandomFeatures(20_000)))
attempts.append(lambda: rfpinn.solve(line, None, points=rfpinn.Points(10**8)))
for attempt in attempts:
    try:
        attempt()
    except rfpinn.InputError as error:
        print(str(error).splitlines()[0])
"""


def test_input_past_the_limits_is_refused_under_caps_on_memory_and_time(python):
    for index, text in enumerate(PAST_THE_LIMITS.values()):
        Path(f"{index}.yaml").write_text(text)
    done = python("-c", UNDER_CAPS, *(f"{index}.yaml" for index in range(len(PAST_THE_LIMITS))))
    assert done.code == 0, done.err
    for expected, line in zip(
        [*PAST_THE_LIMITS, "lower model.features", "lower data.interior"], done.out.splitlines(), strict=True
    ):
        assert expected in line


@pytest.mark.parametrize("target", TARGETS)
def test_mutated_input_gives_a_result_or_our_own_error(target):
    tally = fuzz(target, 400, seed=0)
    assert tally.crashes == []
    assert tally.accepted > 0 and tally.refused > 0
