"""The rules that a unit's own hours must obey, whatever the load."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from gridhedge.engine.arrays import Bools, Floats
from gridhedge.engine.wording import counted
from gridhedge.models.network import NEGLIGIBLE_MW
from gridhedge.models.unit_commitment.case import Case, Generator
from gridhedge.models.unit_commitment.verification.breach import Breach


def unit_breaches(case: Case, on: Bools, fixed: Floats | None = None) -> list[Breach]:
    """`on` is hour × unit. So is `fixed`, which has NaN where a unit is free."""
    found: list[Breach] = []
    for unit, hours in zip(case.generators, on.T, strict=True):
        found += [*_short_spells(unit, hours), *_early_stop(unit, hours)]
    if fixed is not None:
        for hour, at in np.argwhere(~np.isnan(fixed) & (fixed != on)).tolist():
            name = case.generators[at].name
            state, wanted = ("on", "off") if on[hour, at] else ("off", "on")
            message = f"{name} is {state} in hour {hour + 1}, but the study fixes it {wanted}."
            found.append(Breach(kind="fixed", hour=hour + 1, unit=name, message=message))
    return found


def highest_initial_output(unit: Generator, hours: Bools) -> float:
    """From which the unit can still come down to its minimum before its first stop."""
    return np.inf if hours.all() else unit.p_min + unit.ramp_down * int(hours.argmin())


def _short_spells(unit: Generator, hours: Bools) -> Iterator[Breach]:
    state, length, hour = unit.initial_hours > 0, abs(unit.initial_hours), 1
    for running, spell in groupby(hours.tolist()):
        if running != state:
            kind, least = ("min_up", unit.min_up) if state else ("min_down", unit.min_down)
            if length < least:
                verb, was = ("stops", "on") if state else ("starts", "off")
                message = (
                    f"{unit.name} {verb} in hour {hour} after {counted(length, 'hour')} {was}, "
                    f"but its {kind} is {counted(least, 'hour')}."
                )
                yield Breach(kind=kind, hour=hour, unit=unit.name, message=message)
            state, length = running, 0
        count = len(list(spell))
        length, hour = length + count, hour + count


def _early_stop(unit: Generator, hours: Bools) -> Iterator[Breach]:
    excess = unit.initial_output - highest_initial_output(unit, hours)
    if excess > NEGLIGIBLE_MW:
        hour = int(hours.argmin()) + 1
        message = (
            f"{unit.name} stops in hour {hour}, too soon to come down from its initial "
            f"{unit.initial_output:,.6g} MW to its minimum of {unit.p_min:,.6g} MW."
        )
        yield Breach(kind="shutdown", hour=hour, unit=unit.name, mw=excess, message=message)
