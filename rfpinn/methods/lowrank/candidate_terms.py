"""This module proposes the sparse terms that a round may add.

There are far too many terms to try them all. As in adaptive sparse grids, only the *neighbours* of the terms in use
are considered: those that differ from one in a single degree, or by one more coordinate. Each is screened by how
much it alone would lower the residual, and the best go on to the joint selection in `enrichment.py`.

Every array of terms here has shape (terms, `MAX_TERM_AXES`). A row has one *slot* for each coordinate that the term
may involve. It holds the code `CODE_BASE` * axis + degree, or zero if it is empty; see `models/structured/terms.py`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.methods.lowrank.collocation_system import Linearisation
from rfpinn.methods.lowrank.options import EnrichmentOptions
from rfpinn.models.structured.function import StructuredFunction
from rfpinn.models.structured.settings import SearchLimits
from rfpinn.models.structured.terms import CODE_BASE, MAX_TERM_AXES, TermSum, canonical_terms

_DEGREE_CHANGES = (1, 2, -1, -2)
"""A neighbour differs from its parent by one of these degrees along one axis. Two keeps the parity of a function."""


def propose_terms(
    linearisation: Linearisation,
    function: StructuredFunction,
    limits: SearchLimits,
    options: EnrichmentOptions,
    search_widely: bool,
    rng: Rng,
) -> dict[int, Array]:
    """Return the new terms to offer to each sparse polynomial, by its index among the function's parts.

    The `linearisation` must be that at `function`. `search_widely` is explained in `neighbours`.
    """
    sparse_parts = {
        index: (field, part)
        for index, (field, part) in enumerate(function.parts)
        if isinstance(part, TermSum)
    }
    if not limits.axes:
        return {index: np.zeros((0, MAX_TERM_AXES), dtype=int) for index in sparse_parts}

    dim = len(function.basis.lo)
    budget = int(options.screening_entries / linearisation.system.row_count / len(sparse_parts))
    candidates = {}
    scores = {}
    for index, (field, part) in sparse_parts.items():
        parents = _by_magnitude(
            [other for other_field, other in sparse_parts.values() if other_field == field]
        )
        nearby = neighbours(parents, dim, budget, options.extra_degrees, search_widely, rng)
        terms = _within_limits(_new_terms(part.terms, nearby), limits)[:budget]
        # A batch of terms costs as much as its longest one, so terms of equal length are screened together.
        terms = terms[np.argsort(_axis_counts(terms), kind="stable")]
        candidates[index] = terms
        candidate_sum = TermSum(terms, np.zeros(len(terms)), part.bubble)
        scores[index] = np.nan_to_num(linearisation.term_scores(field, candidate_sum))

    # All parts share one threshold, the score at rank `max_added`. It is zero if there are fewer candidates.
    max_added = options.max_added(function.size, dim)
    threshold = np.sort(np.concatenate([np.zeros(max_added), *scores.values()]))[-max_added]
    proposals = {}
    for index, (_, part) in sparse_parts.items():
        ranked = candidates[index][np.argsort(-scores[index])]
        best = ranked[: np.count_nonzero(scores[index] > threshold)]
        max_raised = 2 * max_added * len(part.terms) // function.size
        proposals[index] = _with_unscreened_terms(best, part, limits, max_raised)
    return proposals


def _with_unscreened_terms(best: Array, part: TermSum, limits: SearchLimits, max_raised: int) -> Array:
    """Add two kinds of terms that help only together with others, so that screening underrates them.

    The derivative of a term contains all lower degrees, which lower terms must cancel. And the derivative of a
    higher degree mostly repeats those of the terms in use.
    """
    lowered = _new_terms(best, [_with_lower_degrees(best)])
    raised = _new_terms(part.terms, [_with_higher_degrees(_by_magnitude([part]))])
    raised = _within_limits(raised, limits)
    return _new_terms(part.terms, [best, lowered[: len(best) // 2], raised[:max_raised]])


def neighbours(
    parents: Array, dim: int, budget: int, extra_degrees: int, search_widely: bool, rng: Rng
) -> list[Array]:
    """Return groups of candidate terms, the most promising group first. The groups may overlap.

    Args:
        parents: These are the terms in use, the most important first.
        dim: The problem has this many coordinates.
        budget: Only this many terms will be screened. Groups that would be far larger are cut short or sampled.
        extra_degrees: Every single coordinate is offered up to this degree.
        search_widely: This also offers the parents up to twice `extra_degrees` more, and terms in three
            coordinates that no smaller term hints at.
        rng: It samples the pairs and the triples of coordinates.
    """
    axis_codes = CODE_BASE * np.arange(dim)
    linear_codes = axis_codes + 1
    quadratic_codes = axis_codes + 2

    # The first group holds the constant, and the polynomials of a single coordinate.
    groups = [canonical_terms((axis_codes[:, None] + np.arange(extra_degrees + 1)).reshape(-1, 1))]

    degree_changes = list(_DEGREE_CHANGES)
    if search_widely:
        degree_changes += range(max(_DEGREE_CHANGES) + 1, 2 * extra_degrees + 1)
    for slot in range(MAX_TERM_AXES):
        degrees = parents[:, slot] % CODE_BASE
        for change in degree_changes:
            can_change = (degrees > 0) & (degrees + change >= 0)
            groups.append(canonical_terms(parents[can_change] + change * (np.arange(MAX_TERM_AXES) == slot)))

    # The products x_i x_j, and x_i x_j x_k in a wide search, need no parent.
    singles = canonical_terms(linear_codes[:, None])[rng.permutation(dim)[: budget // dim]]
    groups.append(_times_another_coordinate(singles, linear_codes))
    if search_widely and dim > 2:
        # Each triple arises from three pairs, so three times as many pairs are needed to fill the budget.
        pairs = rng.permutation(list(combinations(linear_codes, 2)))[: 3 * budget // dim]
        groups.append(_times_another_coordinate(canonical_terms(pairs), linear_codes))

    factor_codes = np.concatenate([linear_codes, quadratic_codes])
    groups.append(_times_another_coordinate(parents[: budget // dim], factor_codes))
    return groups


def _by_magnitude(parts: Sequence[TermSum]) -> Array:
    """Return the terms of all the parts, in descending order of the absolute values of their coefficients."""
    terms = np.vstack([part.terms for part in parts])
    coefficients = np.concatenate([part.parameters for part in parts])
    return terms[np.argsort(-np.abs(coefficients))]


def _axis_counts(terms: Array) -> Array:
    return (terms > 0).sum(axis=1)


def _within_limits(terms: Array, limits: SearchLimits) -> Array:
    total_degrees = (terms % CODE_BASE).sum(axis=1)
    return terms[(_axis_counts(terms) <= limits.axes) & (total_degrees <= limits.degree)]


def _new_terms(known: Array, groups: Iterable[Array]) -> Array:
    """Return the terms of the groups in order, without repeats or `known` ones. The latter must be distinct."""
    terms = np.vstack([known, *groups])
    if not len(terms):
        return terms
    rows_as_bytes = terms.view(f"V{terms.strides[0]}").ravel()
    _, first_occurrences = np.unique(rows_as_bytes, return_index=True)
    return terms[np.sort(first_occurrences)[len(known) :]]


def _with_higher_degrees(terms: Array) -> Array:
    """Return each term with one and with two degrees more, along each of its axes in turn."""
    changes = np.array([1, 2])
    is_possible = np.repeat((terms > 0)[:, :, None], len(changes), axis=2)
    return _with_changed_degrees(terms, changes, is_possible)


def _with_lower_degrees(terms: Array) -> Array:
    """Return each term with every lower positive degree, along each of its axes in turn."""
    changes = -np.arange(1, CODE_BASE)
    is_possible = (terms % CODE_BASE)[:, :, None] + changes > 0
    return _with_changed_degrees(terms, changes, is_possible)


def _with_changed_degrees(terms: Array, changes: Array, is_possible: Array) -> Array:
    """Return one term for each entry that a mask of shape (terms, slots, changes) marks."""
    term_indices, slots, change_indices = np.nonzero(is_possible)
    changed = terms[term_indices]
    changed[np.arange(len(changed)), slots] += changes[change_indices]
    return canonical_terms(changed)


def _times_another_coordinate(parents: Array, codes: Array) -> Array:
    """Multiply each parent that has a free slot by each of the polynomials `codes` whose axis it does not involve."""
    slots = parents[:, None, :]
    # This mask has shape (parents, codes, slots).
    shares_axis = (slots > 0) & (slots // CODE_BASE == codes[:, None] // CODE_BASE)
    has_free_slot = parents[:, -1:] == 0
    parent_indices, code_indices = np.nonzero(has_free_slot & ~shares_axis.any(axis=2))
    return canonical_terms(np.column_stack([parents[parent_indices, :-1], codes[code_indices]]))
