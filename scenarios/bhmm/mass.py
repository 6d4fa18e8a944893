"""A component's mass in the simplex, from fixed quasi-Monte-Carlo points pushed through it.

With the points fixed, the mass is a continuous function of the parameters, and EM is
deterministic.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import gammainc, ndtri
from scipy.stats import qmc

from gridhedge.engine.arrays import Floats, Ints
from gridhedge.scenarios.bhmm.component import Component, lower_triangle, with_remainder
from gridhedge.scenarios.bhmm.guided import guided_points

_FEW_DIMENSIONS = 3
_RAY_EFFICIENCY = 0.4, 0.6  # that rays need in few dimensions, and in more
_SHAPE_STEP = 1e-5


@dataclass(frozen=True)
class Mass:
    """`efficiency` is the share of the points that count in effect; near 0, `log` is a guess."""

    log: float
    gradient: Floats
    efficiency: float
    integrator: "Integrator"


class Integrator(Protocol):
    least_shape: float

    def __call__(self, component: Component) -> Mass: ...


class Integrators:
    """The fixed points for one face."""

    def __init__(self, dimension: int, count: int, seed: int) -> None:
        sobol = qmc.Sobol(dimension, rng=np.random.default_rng(seed))
        uniforms = sobol.random_base2(math.ceil(math.log2(count))).clip(1e-12, 1 - 1e-12)
        self.rays = Rays(_directions(uniforms))
        self.guided = Guided(uniforms)

    def measure(self, component: Component, last: Integrator | None = None) -> Mass:
        """Use rays while enough of them count: they miss the corners of a much-cut component.

        A component `last` measured on guided points stays with them, so as not to go to and fro.
        """
        if last is not self.guided:
            mass = self.rays(component)
            enough = _RAY_EFFICIENCY[component.dimension > _FEW_DIMENSIONS]
            heavy_tailed = component.shape < self.guided.least_shape - 1e-9
            if mass.efficiency >= enough or heavy_tailed:
                return mass
        return self.guided(component)


class Guided:
    """Importance sampling on points that all lie in the simplex."""

    least_shape = 0.5  # the points are Gaussian, and would miss a heavier tail

    def __init__(self, uniforms: Floats) -> None:
        self._uniforms = np.asfortranarray(uniforms)

    def __call__(self, component: Component) -> Mass:
        points, log_weights = guided_points(component, self._uniforms)
        top = log_weights.max()
        if not np.isfinite(top):
            return Mass(-math.inf, np.zeros(0), 0.0, self)
        weights = np.exp(log_weights - top)
        gradient = component.mean_score(points, weights / weights.sum())
        return Mass(top + math.log(weights.mean()), gradient, _efficiency(weights), self)


class Rays:
    """Rays from the mean in fixed directions, along each of which the integral is exact."""

    least_shape = 0.3

    def __init__(self, directions: Floats) -> None:
        self._directions = directions

    def __call__(self, component: Component) -> Mass:
        normals = with_remainder(component.scale.T, 0.0).T
        rates = self._directions @ normals.T
        rates[rates == 0] = 1e-300
        crossings = -with_remainder(component.mean) / rates
        leaving, entering = (
            np.where(rates < 0, crossings, np.inf),
            np.where(rates > 0, crossings, 0),
        )
        far, near = leaving.min(axis=1), entering.max(axis=1).clip(min=0)
        hit = np.flatnonzero(far > near)
        late = hit[near[hit] > 0]  # these start outside the simplex
        rays, radius = np.concatenate([hit, late]), np.concatenate([far[hit], near[late]])
        walls = np.concatenate([leaving[hit].argmin(axis=1), entering[late].argmax(axis=1)])
        signs = np.concatenate([np.ones(len(hit)), -np.ones(len(late))])
        return self._sum(component, rays, radius, signs, normals[walls] / rates[rays, walls, None])

    def _sum(
        self, component: Component, rays: Ints, radius: Floats, signs: Floats, tilts: Floats
    ) -> Mass:
        """Add the mass up to each exit and take off that up to each entry.

        `tilts` says how fast each crossing comes nearer as the mean shifts.
        """
        order, squared = component.gamma_order, np.minimum(radius, 1e8) ** 2
        energy = np.maximum(component.energy(squared), 1e-300)
        along = np.bincount(rays, signs * gammainc(order, energy), len(self._directions))
        total = along.sum()
        if total < 1e-9 * len(rays) or not len(rays):
            return Mass(-math.inf, np.zeros(0), 0.0, self)
        flux = 2 * component.shape * np.exp(order * np.log(energy) - energy - math.lgamma(order))
        outflow = tilts * (signs * flux)[:, None]
        by_mean = -(outflow / radius[:, None]).sum(axis=0)
        by_scale = -(outflow.T @ self._directions[rays])[lower_triangle(component.dimension)]
        # The incomplete gamma function has no closed-form slope in its order.
        nudged = replace(component, shape=component.shape * math.exp(_SHAPE_STEP))
        nudged_total = signs @ gammainc(nudged.gamma_order, nudged.energy(squared))
        gradient = np.concatenate([by_mean, by_scale, [(nudged_total - total) / _SHAPE_STEP]])
        return Mass(
            math.log(along.mean()), gradient / total, _efficiency(along.astype(float)), self
        )


def _directions(uniforms: Floats) -> Floats:
    """Spread unit vectors evenly; up to three dimensions, a lattice needs far fewer of them."""
    count, dimension = uniforms.shape
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    if dimension == 2:
        angle = 2 * np.pi * (np.arange(256) + 0.5) / 256
        return np.column_stack([np.cos(angle), np.sin(angle)])
    if dimension == 3:
        turns = np.arange(max(256, count // 2)) + 0.5
        height, angle = 1 - 2 * turns / len(turns), np.pi * (1 + math.sqrt(5)) * turns
        ring = np.sqrt(1 - height**2)
        return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
    normal = ndtri(uniforms[: count // 2])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    return np.concatenate([normal, -normal])


def _efficiency(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights) / len(weights))
