"""The multivariate generalised Gaussian, before it is cut to the simplex.

Its density is proportional to exp(-energy), where energy = (κ·|w|²)^shape / 2 at the whitened
point w = scale⁻¹(x - mean). The constant κ makes scale·scaleᵀ the covariance at every shape, so
that a step in the shape leaves the spread alone. Shape 1 is the Gaussian; lower is more peaked.

Gradients are with respect to a step from the component, as `moved` takes it: a whitened shift of
the mean, the lower triangle of a factor on the scale, and the change in the shape's logarithm.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import digamma

from gridhedge.engine.arrays import Floats, Ints

_LOG_2 = math.log(2)
_TINY = 1e-30
_LEAST_PRECISION = 0.25  # one step at most doubles the spread


@dataclass(frozen=True, eq=False)
class Component:
    mean: Floats
    scale: Floats
    shape: float

    @property
    def dimension(self) -> int:
        return len(self.mean)

    @property
    def gamma_order(self) -> float:
        """The energy of a draw follows the gamma law of this order."""
        return self.dimension / (2 * self.shape)

    @cached_property
    def kappa(self) -> float:
        order, inverse = self.gamma_order, 1 / self.shape
        log_moment = inverse * _LOG_2 + math.lgamma(order + inverse) - math.lgamma(order)
        return math.exp(log_moment) / self.dimension

    @cached_property
    def whitening(self) -> Floats:
        return np.linalg.inv(self.scale).astype(float)

    def whiten(self, points: Floats) -> Floats:
        return (points - self.mean) @ self.whitening.T

    def energy(self, squared_radius: Floats) -> Floats:
        return 0.5 * (self.kappa * squared_radius) ** self.shape

    def log_density(self, points: Floats) -> Floats:
        order, half = self.gamma_order, self.dimension / 2
        constant = math.lgamma(half) - math.lgamma(order) - order * _LOG_2 + math.log(self.shape)
        constant += half * math.log(self.kappa / math.pi) - np.log(self.scale.diagonal()).sum()
        return constant - self.energy(squared_norms(self.whiten(points)))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        normal = rng.standard_normal((count, self.dimension))
        squared_radius = (2 * rng.standard_gamma(self.gamma_order, count)) ** (1 / self.shape)
        normal *= np.sqrt(squared_radius / (self.kappa * squared_norms(normal)))[:, None]
        return self.mean + normal @ self.scale.T

    def moved(self, step: Floats) -> "Component":
        """Step along a straight line in precision, where a cut Gaussian's likelihood is concave."""
        size = self.dimension
        factor = np.zeros((size, size))
        factor[lower_triangle(size)] = step[size:-1]
        precisions, axes = np.linalg.eigh(np.eye(size) - factor - factor.T)
        covariance = (axes / np.maximum(precisions, _LEAST_PRECISION)) @ axes.T
        mean = self.mean + self.scale @ (covariance @ step[:size])
        scale = self.scale @ np.linalg.cholesky(covariance)
        return Component(mean, scale, self.shape * math.exp(step[-1]))

    def scores(self, points: Floats) -> Floats:
        """Return the gradient of the log density, one row for each point."""
        white, pull, by_shape = self._score_terms(points)
        rows, columns = lower_triangle(self.dimension)
        by_mean = white * pull[:, None]
        by_scale = by_mean[:, rows] * white[:, columns] - (rows == columns)
        return np.column_stack([by_mean, by_scale, by_shape])

    def mean_score(self, points: Floats, shares: Floats) -> Floats:
        """Return `shares @ scores(points)`, for shares that sum to 1, without the wide matrix."""
        white, pull, by_shape = self._score_terms(points)
        by_mean = white * (pull * shares)[:, None]
        by_scale = (by_mean.T @ white - np.eye(self.dimension))[lower_triangle(self.dimension)]
        return np.concatenate([by_mean.sum(axis=0), by_scale, [shares @ by_shape]])

    def _score_terms(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        white = self.whiten(points)
        squared = squared_norms(white) + _TINY
        energy = self.energy(squared)
        order, inverse = self.gamma_order, 1 / self.shape
        # The slopes of log κ and of the density's constant, in the shape's logarithm.
        kappa_slope = order * digamma(order) - (order + inverse) * digamma(order + inverse)
        kappa_slope -= inverse * _LOG_2
        constant_slope = 1 + order * (digamma(order) + _LOG_2) + self.dimension / 2 * kappa_slope
        log_slope = self.shape * (np.log(self.kappa * squared) + kappa_slope)
        return white, 2 * self.shape * energy / squared, constant_slope - energy * log_slope


def parameter_count(dimension: int) -> int:
    return dimension + dimension * (dimension + 1) // 2 + 1


@cache
def lower_triangle(size: int) -> tuple[Ints, Ints]:
    rows, columns = np.tril_indices(size)
    return rows, columns


def squared_norms(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)


def with_remainder(points: Floats, total: float = 1.0) -> Floats:
    """Append the last factor. With a total of 0, this completes directions instead of points."""
    return np.concatenate([points, total - points.sum(axis=-1, keepdims=True)], axis=-1)
