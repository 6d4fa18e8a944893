"""Algorithm III: the mixture for one face, with its number of components chosen by BIC."""

import math
import warnings

import numpy as np
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from gridhedge.engine.arrays import Floats
from gridhedge.scenarios.bhmm.component import Component, parameter_count
from gridhedge.scenarios.bhmm.em import run_em
from gridhedge.scenarios.bhmm.mass import Integrators
from gridhedge.scenarios.bhmm.model import Mixture

_PATIENCE = 2
_MOST_RECORDS = 5000
_MANY_COMPONENTS = 3
_MANY_DIMENSIONS = 10


def fit_mixture(factors: Floats, *, most_components: int, blur: float, seed: int) -> Mixture:
    """Fit to the positive factors of one face's records, each blurred by noise of size `blur`."""
    rng = np.random.default_rng(seed)
    points = _blurred(_thinned(factors, rng), blur, rng)
    count, dimension = points.shape
    integrators = Integrators(dimension, min(max(4 * count, 512), 4096), seed)
    best = run_em(points, _one_gaussian(points, blur), integrators, blur / 4)
    affordable = count // (parameter_count(dimension) + 1)
    for size in range(2, min(most_components, affordable) + 1):
        if size > len(best.mixture.components) + _PATIENCE:
            break
        if size == _MANY_COMPONENTS and dimension >= _MANY_DIMENSIONS:
            # Half the points halve the time, and their error is small beside BIC's penalty here.
            integrators = Integrators(dimension, 2048, seed)
        start = _gaussian_mixture(points, size, blur, int(rng.integers(2**32)))
        to_beat = best.likelihoods[-1] + _penalty(start, count) - _penalty(best.mixture, count)
        fit = run_em(points, start, integrators, blur / 4, to_beat)
        if _is_supported(fit.mixture, count) and fit.likelihoods[-1] > to_beat:
            best = fit
    order = np.argsort(-best.mixture.weights, kind="stable")
    return Mixture(best.mixture.weights[order], tuple(best.mixture.components[i] for i in order))


def log_density(mixture: Mixture, factors: Floats, *, seed: int = 0) -> Floats:
    """Return the log density at points of the face, over all factors but the last."""
    integrators = Integrators(factors.shape[1] - 1, 2**15, seed)
    parts = [
        component.log_density(factors[:, :-1]) - integrators.measure(component).log
        for component in mixture.components
    ]
    return logsumexp(parts, b=mixture.weights[:, None], axis=0)


def _thinned(factors: Floats, rng: np.random.Generator) -> Floats:
    if len(factors) <= _MOST_RECORDS:
        return factors
    return factors[rng.choice(len(factors), _MOST_RECORDS, replace=False)]


def _blurred(factors: Floats, blur: float, rng: np.random.Generator) -> Floats:
    """Repeated records, or DERs in a fixed ratio, would otherwise have unbounded likelihood."""
    moved = np.abs(factors + blur * rng.standard_normal(factors.shape))
    return (moved / moved.sum(axis=1, keepdims=True))[:, :-1]


def _one_gaussian(points: Floats, blur: float) -> Mixture:
    covariance = np.atleast_2d(np.cov(points.T, bias=True)) + blur**2 * np.eye(points.shape[1])
    component = Component(points.mean(axis=0), np.linalg.cholesky(covariance).astype(float), 1.0)
    return Mixture(np.ones(1), (component,))


def _gaussian_mixture(points: Floats, size: int, blur: float, seed: int) -> Mixture:
    gaussians = GaussianMixture(size, reg_covar=blur**2, max_iter=50, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # it is only a start
        gaussians.fit(points)
    scales = np.linalg.cholesky(gaussians.covariances_)
    pairs = zip(gaussians.means_, scales, strict=True)
    return Mixture(gaussians.weights_, tuple(Component(mean, scale, 1.0) for mean, scale in pairs))


def _is_supported(mixture: Mixture, count: int) -> bool:
    """A component on a handful of records wins its likelihood by collapsing onto them."""
    return bool(mixture.weights.min() * count >= 2 * mixture.components[0].dimension + 3)


def _penalty(mixture: Mixture, count: int) -> float:
    """What BIC takes off the log-likelihood."""
    each = parameter_count(mixture.components[0].dimension) + 1
    return (len(mixture.components) * each - 1) * math.log(count) / 2
