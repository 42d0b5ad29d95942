"""This module traces the correction of a steady solution to the elements that cause it.

The highest modes of each element explain a part of the correction's mean square. The rest is pollution.
In Galerkin's method some of that comes through pins, which are conditions at single points: a pin passes the error of
its field at that point on to all others, as a shift of the mean. That part is charged to the elements that hold the
pins. What remains is shared out by energy, as `adaptivity/indicators.py` describes.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.adaptivity.indicators import attribute_pollution
from rfpinn.methods.elements.adaptivity.mean_squares import element_mean_squares, field_means
from rfpinn.methods.elements.adaptivity.modal_decay import ModalDecay, read_modal_decay
from rfpinn.methods.elements.algebra.systems import GalerkinJacobian
from rfpinn.methods.elements.forms.galerkin import Galerkin
from rfpinn.methods.elements.steady.enrichment import EnrichedSolution


def locate_error(enriched: EnrichedSolution, weights: Array, layer_errors: Array) -> tuple[ModalDecay, Array]:
    """Return the modal decay, and the pollution that each element causes; the latter has shape (elements, axes).

    `weights` multiply squared errors, and have shape (elements, fields).
    `layer_errors` is what `unresolved_layer_errors` returns.
    Where an element mostly pollutes, the modal decay shows the smoothness of the fields that do so.
    """
    space = enriched.space
    jacobian = enriched.jacobian
    modal_decay = read_modal_decay(space, enriched.corrected[None], weights, layer_errors)
    squared_correction = (element_mean_squares(space, enriched.correction**2) * weights).sum()
    unexplained = float(squared_correction - modal_decay.errors.sum())

    polluting_decay = modal_decay
    pin_pollution = np.zeros_like(modal_decay.errors)
    if isinstance(jacobian, GalerkinJacobian):
        if weights.shape[1] > 1:
            # A small field suffers from the errors of the large ones that drive it.
            # So each field is weighted by its largest effect on any field.
            driving_weights = (weights[:, :, None] * jacobian.linearisation.couplings() ** 2).max(axis=1)
            polluting_decay = read_modal_decay(space, enriched.corrected[None], driving_weights, layer_errors)
        galerkin = jacobian.linearisation.galerkin
        if galerkin.pins:
            pinned_decay, pin_pollution = _pollution_through_pins(enriched, galerkin, weights, layer_errors)
            modal_decay = modal_decay.with_smoothness_of(
                pinned_decay, where=pin_pollution > modal_decay.errors
            )

    pollution = attribute_pollution(space, polluting_decay, unexplained - pin_pollution.sum())
    mostly_pollutes = pollution > modal_decay.errors + pin_pollution
    return modal_decay.with_smoothness_of(polluting_decay, where=mostly_pollutes), pollution + pin_pollution


def _pollution_through_pins(
    enriched: EnrichedSolution, galerkin: Galerkin, weights: Array, layer_errors: Array
) -> tuple[ModalDecay, Array]:
    """Return the modal decay of the pinned fields in the elements at the pins, and the pollution that they cause.

    That pollution is the squared shift of those fields' means, shared out in proportion to the error indicators.
    """
    field_count = weights.shape[1]
    pinned_weights = np.zeros_like(weights)
    for pin in galerkin.pins:
        # The operator of a pin also reads its reaction, which is numbered after the fields.
        fields = [block for block, _ in pin.operator.keys if block < field_count]
        pinned_weights[pin.basis.nodes.owners[:, None], fields] = weights.max(axis=0)[fields]

    pinned_decay = read_modal_decay(enriched.space, enriched.corrected[None], pinned_weights, layer_errors)
    squared_shift = field_means(enriched.space, enriched.correction) ** 2 @ pinned_weights.max(axis=0)
    return pinned_decay, squared_shift * pinned_decay.errors / (pinned_decay.errors.sum() or 1)
