"""Draws, in a fixed amount of work, from components with too little mass for rejection.

Each such component gets a pool of points that follow its cut law. A draw takes one of them and
moves it by a few steps of slice sampling, which leave that law unchanged. The pools of all
components lie in one array, so that the steps are taken for all of them at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridhedge.engine.arrays import Floats, Ints
from gridhedge.scenarios.bhmm.component import Component, squared_norms, with_remainder
from gridhedge.scenarios.bhmm.guided import guided_points
from gridhedge.scenarios.bhmm.rejection import draw_by_rejection

_POINTS = 2**14  # in all, were every component pooled
_LEAST_POINTS = 256
_LEAST_RATE = 0.005
_CANDIDATES = 4
_SETTLING_STEPS = 20
_STEPS = 3


@dataclass(frozen=True)
class Part:
    """A component with its place in a model, and the share of its draws that rejection keeps."""

    component: Component
    members: tuple[int, ...]
    weight: float
    rate: float


class Pools:
    def __init__(self, parts: Sequence[Part], width: int, rng: np.random.Generator) -> None:
        self._sizes = np.array([max(_LEAST_POINTS, int(_POINTS * part.weight)) for part in parts])
        self._firsts = self._sizes.cumsum() - self._sizes
        self._kappas = np.array([part.component.kappa for part in parts])
        self._shapes = np.array([part.component.shape for part in parts])
        # Each point is held twice, as factors and whitened, and a step moves both alike.
        self._factors = np.zeros((self._sizes.sum(), width))
        self._white = np.zeros((self._sizes.sum(), width))
        for part, first, size in zip(parts, self._firsts, self._sizes, strict=True):
            factors, rows = _first_points(part, int(size), rng), slice(first, first + size)
            self._factors[rows, list(part.members)] = factors
            self._white[rows, : part.component.dimension] = part.component.whiten(factors[:, :-1])
        pools = np.repeat(np.arange(len(parts)), self._sizes)
        self._factors, self._white = self._walk(np.arange(len(pools)), pools, _SETTLING_STEPS, rng)

    def draw(self, pools: Ints, rng: np.random.Generator) -> Floats:
        """Return one row of factors from each of the pools named."""
        factors, _ = self._walk(self._any_rows(pools, rng), pools, _STEPS, rng)
        return factors / factors.sum(axis=1, keepdims=True)

    def _any_rows(self, pools: Ints, rng: np.random.Generator) -> Ints:
        return self._firsts[pools] + (rng.random(len(pools)) * self._sizes[pools]).astype(np.int64)

    def _walk(
        self, rows: Ints, pools: Ints, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Step along differences of pool points, which suit the law's size in every direction."""
        factors, white = self._factors[rows], self._white[rows]
        for _ in range(steps):
            head, tail = self._any_rows(pools, rng), self._any_rows(pools, rng)
            way, white_way = (held[head] - held[tail] for held in (self._factors, self._white))
            low, high = _chord_of_simplex(factors, way)
            slice_low, slice_high = self._chord_of_slice(white, white_way, pools, rng)
            low, high = np.maximum(low, slice_low), np.minimum(high, slice_high)
            length = low + (high - low) * rng.uniform(1e-9, 1 - 1e-9, len(rows))
            length[squared_norms(way) < 1e-24] = 0
            factors += length[:, None] * way
            white += length[:, None] * white_way
        return factors, white

    def _chord_of_slice(
        self, white: Floats, way: Floats, pools: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The density exceeds a random level under its present value within a whitened ball."""
        kappa, shape, squared = self._kappas[pools], self._shapes[pools], squared_norms(white)
        level = (kappa * squared) ** shape + 2 * rng.standard_exponential(len(pools))
        room = np.maximum(level ** (1 / shape) / kappa - squared, 0)
        speed = np.maximum(squared_norms(way), 1e-100)
        middle = -np.einsum("ij,ij->i", white, way) / speed
        half = np.sqrt(middle**2 + room / speed)
        return middle - half, middle + half


def _chord_of_simplex(factors: Floats, way: Floats) -> tuple[Floats, Floats]:
    growth = way / np.maximum(factors, 1e-300)
    return -1 / np.maximum(growth.max(axis=1), 1e-100), 1 / np.maximum(-growth.min(axis=1), 1e-100)


def _first_points(part: Part, count: int, rng: np.random.Generator) -> Floats:
    if part.rate >= _LEAST_RATE:
        return draw_by_rejection(part.component, part.rate, count, rng)
    uniforms = rng.uniform(1e-12, 1 - 1e-12, (_CANDIDATES * count, part.component.dimension))
    points, log_weights = guided_points(part.component, uniforms)
    # Systematic resampling repeats as few points as it can.
    running = np.exp(log_weights - log_weights.max()).cumsum()
    marks = (np.arange(count) + rng.random()) / count * running[-1]
    return with_remainder(points[np.searchsorted(running, marks).clip(max=len(points) - 1)])
