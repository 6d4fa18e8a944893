"""Exact draws from a component cut to the simplex, by discarding those that fall outside."""

import math

import numpy as np

from gridhedge.engine.arrays import Floats
from gridhedge.scenarios.bhmm.component import Component, with_remainder

_TRIAL = 4096
_BATCH_NUMBERS = 2**17  # stays in the processor's cache


def acceptance_rate(component: Component, rng: np.random.Generator) -> float:
    return len(_inside(component.draw(_TRIAL, rng))) / _TRIAL


def draw_by_rejection(
    component: Component, rate: float, count: int, rng: np.random.Generator
) -> Floats:
    """Return `count` rows of factors. `rate` is the acceptance rate seen, and must be positive."""
    batches = []
    missing = count
    while missing > 0:
        wanted = (missing + 2 * math.sqrt(missing) + 2) / rate
        size = min(math.ceil(wanted), _BATCH_NUMBERS // component.dimension)
        batches.append(_inside(component.draw(size, rng))[:missing])
        missing -= len(batches[-1])
    return np.concatenate(batches)


def _inside(points: Floats) -> Floats:
    factors = with_remainder(points[(points > 0).all(axis=1)])
    return factors[factors[:, -1] > 0]
