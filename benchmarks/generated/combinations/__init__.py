"""This family draws two or three features at random, and builds one problem that has them all.

Its answers owe nothing to rfpinn. A source that rfpinn manufactured from a chosen solution would share the faults of
its differentiation, and so hide them. Read the files in this order.

1. `model.py` states the one linear problem of which every combination is an instance.
2. `layouts.py` draws a plain instance, and `features.py` and `outputs.py` add the features to it.
3. `writing.py` writes the instance as a problem file.
4. `reference.py` solves it along one coordinate, and `answers.py` separates a second coordinate and time.
"""

from __future__ import annotations

from collections.abc import Set
from itertools import combinations

from benchmarks.generated.case import Case, Rng, draw_tol, pick
from benchmarks.generated.combinations import answers
from benchmarks.generated.combinations.features import (
    add_eigenvalues,
    add_losses,
    add_materials,
    add_sources,
    add_table,
    add_variation,
)
from benchmarks.generated.combinations.layouts import draw_plain_model, is_expressible
from benchmarks.generated.combinations.model import Model
from benchmarks.generated.combinations.outputs import draw_mode_output, draw_output
from benchmarks.generated.combinations.writing import write

FEATURES = (
    "tables", "materials", "sources", "curved", "complex", "eigenvalues", "outputs", "periodic", "fourth order",
    "vary", "units",
)  # fmt: skip

_ADDITIONS = {
    "materials": add_materials,
    "sources": add_sources,
    "complex": add_losses,
    "tables": add_table,
    "eigenvalues": add_eigenvalues,
}
"""These features are added in this order, so that a source can be placed on an interface, and so that a table
multiplies a coefficient that nothing replaces afterwards."""


def draw_features(rng: Rng) -> Set[str]:
    """Draw two or three features that the language allows together."""
    choices = [frozenset(names) for names in combinations(FEATURES, pick(rng, [2, 3, 3]))]
    return pick(rng, [choice for choice in choices if is_expressible(choice)])


def _max_digits(model: Model) -> int:
    """Return how many digits may be asked for. The reference has at least three more."""
    if model.history or model.source_height is not None:
        return 4 if model.transverse or model.history.order == 2 else 5
    return 5 if model.transverse or model.layout == "disc" else 7


def combine(rng: Rng, features: Set[str]) -> Case:
    """Draw a problem that has these features."""
    model = draw_plain_model(rng, features)
    for feature, add in _ADDITIONS.items():
        if feature in features:
            add(rng, features, model)
    output = draw_output(rng, model) if "outputs" in features and not model.eigenvalue_count else None
    is_posed = add_variation(rng, features, model) if "vary" in features else True

    spec = write(model)
    known = {}
    if model.eigenvalue_count:
        known["eigenvalues"] = model.units.eigenvalue * answers.eigenvalues(model, model.eigenvalue_count)
        if "outputs" in features:
            formula, known["output"] = draw_mode_output(rng, features, model)
            spec["outputs"] = {"number": formula}
    elif is_posed:
        known["samples"] = answers.samples(model)
    if output:
        spec["outputs"] = {"number": output.formula}
        known["output"] = output.truth(model) if is_posed else None
    name = " + ".join(feature for feature in FEATURES if feature in features)
    name += f" ({', '.join([model.layout, *model.notes])})"
    return Case(name, spec, draw_tol(rng, _max_digits(model)), is_posed=is_posed, **known)


def draw(rng: Rng) -> Case:
    return combine(rng, draw_features(rng))
