"""Five-minute load and DER prices for a replay that has no measured ones."""

import numpy as np

from gridhedge.engine.arrays import Floats
from gridhedge.models.unit_commitment.realtime import slots

_LOAD_MEMORY_HOURS, _PRICE_MEMORY_HOURS = 2, 6


def interpolated(hourly: Floats) -> Floats:
    """Slot × column, straight between the middles of the hours."""
    middles = np.arange(len(hourly)) + 0.5
    times = (np.arange(len(hourly) * slots.PER_HOUR) + 0.5) / slots.PER_HOUR
    return np.column_stack([np.interp(times, middles, column) for column in hourly.T])


def seeded_load(forecast: Floats, noise: float, rng: np.random.Generator) -> Floats:
    """One error, relative and slow, moves all buses."""
    smooth = interpolated(forecast)
    return smooth * np.maximum(1 + noise * _drift(len(smooth), 1, _LOAD_MEMORY_HOURS, rng), 0)


def seeded_cost_scales(count: int, ders: int, noise: float, rng: np.random.Generator) -> Floats:
    """Slot × DER: positive multiples of the cost curves, with mean 1."""
    return np.exp(noise * _drift(count, ders, _PRICE_MEMORY_HOURS, rng) - noise**2 / 2)


def _drift(count: int, width: int, memory_hours: float, rng: np.random.Generator) -> Floats:
    """First-order autoregressions with variance 1."""
    kept = np.exp(-1 / (memory_hours * slots.PER_HOUR))
    path = rng.standard_normal((count, width))
    for slot in range(1, count):
        path[slot] = kept * path[slot - 1] + np.sqrt(1 - kept**2) * path[slot]
    return path
