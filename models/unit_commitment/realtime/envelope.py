"""What a commitment allows each unit in each slot, before its ramps from the slot before."""

from dataclasses import dataclass

import numpy as np

from gridhedge.engine.arrays import Bools, Floats
from gridhedge.models.unit_commitment.case import Case
from gridhedge.models.unit_commitment.realtime import slots


@dataclass(frozen=True)
class Envelope:
    """Each is slot × unit. A unit that is not `on` has least = most: its way to or from p_min."""

    on: Bools
    least: Floats
    most: Floats


def envelope_of(case: Case, hourly: Bools) -> Envelope:
    """A unit is at p_min when its hours begin and end.

    It gets there from zero, and back, at its ramp rate but within an hour. A jump would be more
    than the other units can answer in five minutes.
    """
    on = np.repeat(hourly, slots.PER_HOUR, axis=0)
    least, most = np.zeros(on.shape), np.zeros(on.shape)
    for at, unit in enumerate(case.generators):
        own, up, down = on[:, at], unit.ramp_up / slots.PER_HOUR, unit.ramp_down / slots.PER_HOUR
        quickest = unit.p_min / slots.PER_HOUR
        passing = np.maximum(
            _falling(unit.p_min, max(up, quickest), _slots_until(own)),
            _falling(unit.p_min, max(down, quickest), _slots_until(own[::-1])[::-1]),
        )
        until_off = _slots_until(~own)
        stops = np.isfinite(until_off)
        ceiling = np.where(stops, unit.p_min + down * np.where(stops, until_off - 1, 0), np.inf)
        least[:, at] = np.where(own, unit.p_min, passing)
        most[:, at] = np.where(own, np.minimum(ceiling, unit.p_max), passing)
    return Envelope(on, least, most)


def _slots_until(marked: Bools) -> Floats:
    """From each slot to the next marked one: 0 at it, and infinity where none follows."""
    index = np.arange(len(marked))
    return np.minimum.accumulate(np.where(marked, index, np.inf)[::-1])[::-1] - index


def _falling(start: float, step: float, distance: Floats) -> Floats:
    return np.maximum(start - step * np.minimum(distance, slots.PER_HOUR), 0)
