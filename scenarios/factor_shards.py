"""Check that scenarios from shards are distribution factors for a given case."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridhedge.engine.errors import InputError, did_you_mean
from gridhedge.scenarios.scenario_set import FACTORS, ScenarioSet

_SUM_TOLERANCE = 1e-6


def factors_for(
    scenarios: ScenarioSet, groups: Mapping[str, Sequence[str]], hours: int, place: object
) -> ScenarioSet:
    """Return the set with its DERs in the order of `groups`."""
    if set(scenarios.arrays) != {FACTORS} or scenarios.arrays[FACTORS].ndim != 3:
        held = ", ".join(scenarios.arrays) or "nothing"
        raise InputError(f"{place}: the shards hold {held}, but this study needs factors alone.")
    factors, held_ders = scenarios.arrays[FACTORS], scenarios.labels.get(FACTORS, ())
    if factors.shape[1] != hours:
        raise InputError(
            f"{place}: the shards have {factors.shape[1]} hours, but load.csv has {hours}."
        )
    ders = tuple(der for members in groups.values() for der in members)
    _check_same_ders(held_ders, ders, place)
    for aggregation, members in groups.items():
        own = factors[:, :, [held_ders.index(der) for der in members]]
        valid = (abs(own.sum(axis=2) - 1) <= _SUM_TOLERANCE) & (own >= 0).all(axis=2)
        if not valid.all():
            s, t = np.argwhere(~valid)[0]
            raise InputError(
                f'{place}: in scenario "{scenarios.names[s]}", hour {t + 1}, the factors of '
                f'"{aggregation}" sum to {own[s, t].sum():.6g}, or one is negative. '
                "Were the shards made for another grouping of the DERs?"
            )
    ordered = factors[:, :, [held_ders.index(der) for der in ders]]
    weights = scenarios.weights / scenarios.weights.sum()
    return replace(scenarios, weights=weights, arrays={FACTORS: ordered}, labels={FACTORS: ders})


def _check_same_ders(held: Sequence[str], wanted: Sequence[str], place: object) -> None:
    for der in held:
        if der not in wanted:
            hint = did_you_mean(der, set(wanted) - set(held))
            raise InputError(f'{place}: the shards\' DER "{der}" is not in ders.csv.{hint}')
    for der in wanted:
        if der not in held:
            raise InputError(f'{place}: the shards have no factors for DER "{der}" of ders.csv.')
