"""Algorithm II: sorting records into atoms and faces, by the zero patterns that occur."""

from dataclasses import dataclass

import numpy as np

from gridhedge.engine.arrays import Floats, Ints
from gridhedge.scenarios.bhmm.atoms import AtomRule, find_atoms
from gridhedge.scenarios.records import Records

_COARSEST_STEP = 0.0101  # rounder values than these were chosen, not rounded


@dataclass(frozen=True)
class Groups:
    """The rows of each atom, commonest first, and of each face, smallest dimension first."""

    atoms: list[Ints]
    faces: list[Ints]


def snap_zeros(factors: Floats, tolerance: float) -> Floats:
    """Set to zero the factors within `tolerance` of it, for the DERs whose factors pile up there.

    A DER whose factors are as common just above the tolerance merely passes near zero. To snap
    those would shatter one cloud of many DERs into hundreds of faces.
    """
    small = (factors > 0) & (factors <= tolerance)
    just_above = (factors > tolerance) & (factors <= 2 * tolerance)
    piled = small.sum(axis=0) > 2 * just_above.sum(axis=0)
    largest = factors == factors.max(axis=1, keepdims=True)
    snapped = np.where(small & piled & ~largest, 0.0, factors)
    return snapped / snapped.sum(axis=1, keepdims=True)


def printing_step(records: Records) -> float:
    """Return the step in a factor that the readings' last printed digit makes, or 0."""
    readings = records.factors * records.totals[:, None]
    for decimals in range(7):
        scaled = readings * 10**decimals
        if np.abs(scaled - scaled.round()).max() < 1e-4:
            step = float(10.0**-decimals / np.median(records.totals))
            return step if step <= _COARSEST_STEP else 0.0
    return 0.0


def group_records(factors: Floats, rule: AtomRule) -> Groups:
    atoms: list[Ints] = []
    faces: list[Ints] = []
    for rows in _rows_by_pattern(factors):
        members = np.flatnonzero(factors[rows[0]])
        if len(members) == 1:  # a corner of the simplex is a point, however rare
            atoms.append(rows)
            continue
        found = [rows[inside] for inside in find_atoms(factors[np.ix_(rows, members)], rule)]
        atoms += found
        rest = np.setdiff1d(rows, np.concatenate(found)) if found else rows
        if len(rest):
            faces.append(rest)
    atoms.sort(key=len, reverse=True)
    faces.sort(key=lambda rows: np.count_nonzero(factors[rows[0]]))
    return Groups(atoms, faces)


def _rows_by_pattern(factors: Floats) -> list[Ints]:
    patterns = np.packbits(factors == 0, axis=1)
    _, pattern, counts = np.unique(patterns, axis=0, return_inverse=True, return_counts=True)
    return np.split(np.argsort(pattern.ravel(), kind="stable"), counts.cumsum()[:-1])
