"""Expectation-maximisation for a mixture of generalised Gaussians cut to the simplex.

The M-step moves each component's mean, scale and shape together by one damped Newton step, and
keeps it only if the expected log-likelihood rises. So the likelihood never falls.
"""

import math
from dataclasses import dataclass

import numpy as np

from gridhedge.engine.arrays import Floats
from gridhedge.scenarios.bhmm.component import Component, parameter_count
from gridhedge.scenarios.bhmm.mass import Integrators, Mass
from gridhedge.scenarios.bhmm.model import Mixture

GREATEST_SHAPE = 8.0
_GREATEST_SIZE = 1e3  # of the mean and the spread, which for a flat law would grow for ever
_LEAST_EFFICIENCY = 0.1
_TRIES = 3
_HOPEFUL_ITERATIONS = 15


@dataclass(frozen=True)
class Fit:
    """`likelihoods` holds the log-likelihood at the start and after each iteration."""

    mixture: Mixture
    likelihoods: list[float]


def run_em(
    points: Floats,
    start: Mixture,
    integrators: Integrators,
    least_spread: float,
    to_beat: float = -math.inf,
) -> Fit:
    """Climb from `start`, giving up early if the log-likelihood `to_beat` is out of reach."""
    climbers = [_Climber(each, points, integrators, least_spread) for each in start.components]
    count, dimension = points.shape
    # Chance alone gains half a unit for each parameter, so far smaller gains mean nothing.
    enough = max(1e-4 * count, 0.005 * len(climbers) * parameter_count(dimension))
    weights = start.weights
    posterior, likelihood = _expect(weights, climbers)
    likelihoods = [likelihood]
    for _ in range(_most_iterations(dimension)):
        weights = posterior.mean(axis=1)
        for climber, shares in zip(climbers, posterior, strict=True):
            climber.climb(shares, enough / (2 * len(climbers)))
        posterior, likelihood = _expect(weights, climbers)
        likelihoods.append(likelihood)
        if _pace(likelihoods) < max(enough, (to_beat - likelihood) / _HOPEFUL_ITERATIONS):
            break
    return Fit(Mixture(weights, tuple(climber.component for climber in climbers)), likelihoods)


def _most_iterations(dimension: int) -> int:
    """An iteration costs more in more dimensions; this bounds the time of the whole fit."""
    return min(100, 200 // dimension + 12)


def _pace(likelihoods: list[float]) -> float:
    """The mean gain of the last three iterations, as some are spent on finding the damping."""
    return (likelihoods[-1] - likelihoods[-4]) / 3 if len(likelihoods) > 3 else math.inf


def _expect(weights: Floats, climbers: list["_Climber"]) -> tuple[Floats, float]:
    """Return each component's share in each point, and the log-likelihood."""
    log_joint = np.array([climber.log_density for climber in climbers])
    log_joint += np.log(np.maximum(weights, 1e-300))[:, None]
    top = log_joint.max(axis=0)
    joint = np.exp(log_joint - top)
    density = joint.sum(axis=0)
    return joint / density, float((top + np.log(density)).sum())


class _Climber:
    """One component on its way up, with the damping that its last steps called for."""

    def __init__(
        self, component: Component, points: Floats, integrators: Integrators, least_spread: float
    ) -> None:
        self._points, self._integrators, self._least_spread = points, integrators, least_spread
        self._damping = 0.1
        self.component, self._mass = component, integrators.measure(component)
        self.log_density = self._cut_log_density(component, self._mass)

    def climb(self, shares: Floats, worthwhile: float) -> None:
        count = shares.sum()
        if count < 1:
            return
        gradient, information = self._slope_and_curvature(shares)
        for _ in range(_TRIES):
            step = self._step(gradient, information)
            if count * (gradient @ step) < worthwhile:
                self._damping = max(self._damping / 3, 1e-4)
                return
            if self._accept(self.component.moved(step), shares):
                self._damping = max(self._damping / 3, 1e-4)
                return
            self._damping = max(self._damping * 5, 0.02)

    def _slope_and_curvature(self, shares: Floats) -> tuple[Floats, Floats]:
        """The scores' covariance over the records stands in for the Fisher information."""
        near = shares > 1e-4
        mean = self.component.mean_score(self._points, shares / shares.sum())
        scores = self.component.scores(self._points[near]) - mean
        scores *= np.sqrt(shares[near] / shares.sum())[:, None]
        return mean - self._mass.gradient, scores.T @ scores

    def _step(self, gradient: Floats, information: Floats) -> Floats:
        damped = information + self._damping * np.eye(len(gradient))
        step = np.linalg.solve(damped, gradient)
        limits = np.log([self._mass.integrator.least_shape, GREATEST_SHAPE]) - math.log(
            self.component.shape
        )
        if not limits[0] <= step[-1] <= limits[1]:
            step[-1] = np.clip(step[-1], *limits)
            step[:-1] = np.linalg.solve(
                damped[:-1, :-1], gradient[:-1] - damped[:-1, -1] * step[-1]
            )
        return step / max(1.0, np.abs(step).max())

    def _accept(self, candidate: Component, shares: Floats) -> bool:
        spreads = np.linalg.svd(candidate.scale, compute_uv=False)
        if (
            max(spreads[0], np.abs(candidate.mean).max()) > _GREATEST_SIZE
            or spreads[-1] < self._least_spread
        ):
            return False
        mass = self._integrators.measure(candidate, self._mass.integrator)
        # Where few points count, a gain may be nothing but a mass that they underestimate.
        if not mass.efficiency >= min(_LEAST_EFFICIENCY, self._mass.efficiency):
            return False
        log_density = self._cut_log_density(candidate, mass)
        if not shares @ (log_density - self.log_density) > 0:
            return False
        self.component, self._mass, self.log_density = candidate, mass, log_density
        return True

    def _cut_log_density(self, component: Component, mass: Mass) -> Floats:
        return component.log_density(self._points) - mass.log
