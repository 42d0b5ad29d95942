"""These helpers set up single fits of random features."""

import numpy as np

import rfpinn
from rfpinn.methods.features.fitting import Fitter, Knowledge
from rfpinn.methods.features.options import FeatureOptions
from rfpinn.methods.features.spectrum import initial_spectrum
from rfpinn.methods.features.starting import start_iteration
from rfpinn.models.discrete_function import field_values
from tests.methods.shared import selected

OPTIONS = FeatureOptions()


def context_of(problem, tol=1e-10):
    return selected(problem, "features", tol).context


def fitter_of(context):
    return Fitter(context.physics, context.clock, context.tol, OPTIONS)


def set_up(context, count, seed=0, model=None, random_weights=False):
    rng = np.random.default_rng(seed)
    spectrum = initial_spectrum(count, context.scales.frequencies, OPTIONS)
    basis = (model or rfpinn.RandomFeatures()).draw(context.problem.region, count, spectrum, rng)
    rows = context.sampler.rows(rfpinn.Points().for_features(count, context.physics), rng)
    return fitter_of(context).set_up(basis, rows, Knowledge(context.scales), rng if random_weights else None)


def fitted(context, count, start=None, **keys):
    """Return the last iterate of a fit of `count` features."""
    iterate = start_iteration(set_up(context, count, **keys), start)
    return fitter_of(context).finish(iterate, Knowledge(context.scales))[0]


def true_error(function, exact, dim):
    """Return the root mean square error on the unit cube, over the exact solution's standard deviation."""
    points = np.random.default_rng(99).random((2000, dim))
    values = exact(*points.T)
    return np.sqrt(np.mean((field_values(function, points, 1)[0] - values) ** 2)) / values.std()
