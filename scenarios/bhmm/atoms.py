"""Finding the high-frequency components among the records of one face.

An atom is a small ball that holds many records, and far more than the shell around it. In a
continuous cloud, however dense, a shell out to five radii holds at least about four times what
the ball does. Each ball has a fixed centre, so neighbours are never chained together.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from gridhedge.engine.arrays import Floats, Ints

_SHELL = 5
_RADII = 2.0 ** np.arange(-24, 1)  # as parts of the tolerance
_EQUAL = 1e-12
_MOST_PROBES = 4000
_CHANCE = 1e-7


@dataclass(frozen=True)
class AtomRule:
    """`tolerance` bounds the distance, in any one factor, from an atom to its records.

    `step` is the spacing of the grid that rounding has put the factors on, or 0.
    """

    least_count: int
    tolerance: float
    step: float

    @property
    def radii(self) -> Floats:
        return self.tolerance * _RADII + _EQUAL

    @property
    def shells(self) -> Floats:
        # A rounded cloud repeats its values too; the neighbours on the grid give it away.
        return _SHELL * np.maximum(self.radii, self.step / 2)


def find_atoms(points: Floats, rule: AtomRule) -> list[Ints]:
    """Return the rows of each atom."""
    if len(points) < rule.least_count:
        return []
    from scipy.spatial import KDTree

    tree = KDTree(points)
    values = np.unique(points.round(12), axis=0, return_inverse=True)[1].ravel()
    # In sorted order an atom's records lie together, so a few probes fall in each.
    stride = max(rule.least_count // 3, -(-len(points) // _MOST_PROBES))
    probes = np.argsort(values, kind="stable")[::stride]
    probes = probes[np.unique(values[probes], return_index=True)[1]]
    crowds = tree.query_ball_point(points[probes], rule.radii[-1], p=np.inf, return_length=True)
    order = np.argsort(-crowds, kind="stable")
    free = np.ones(len(points), dtype=bool)
    atoms = []
    for probe in probes[order[2 * crowds[order] >= rule.least_count]]:
        if not free[probe]:
            continue
        reach = rule.shells[-1] + 2 * rule.radii[-1]
        near = np.array(tree.query_ball_point(points[probe], reach, p=np.inf, return_sorted=True))
        near = near[free[near]]
        members = near[_atom_near(points[probe], points[near], values[near], rule)]
        if len(members):
            atoms.append(members)
            free[members] = False
    return atoms


def _atom_near(probe: Floats, points: Floats, values: Ints, rule: AtomRule) -> Ints:
    """Try the middle of the crowd, for a noisy atom; then the probe, for an exact one."""
    middle = probe
    for _ in range(2):
        crowd = points[_distances(points, middle) <= rule.radii[-1]]
        middle = np.sort(crowd, axis=0)[len(crowd) // 2] if len(crowd) else middle
    members = _atom_at(_distances(points, middle), values, rule)
    return members if len(members) else _atom_at(_distances(points, probe), values, rule)


def _atom_at(distances: Floats, values: Ints, rule: AtomRule) -> Ints:
    order = np.argsort(distances, kind="stable")
    radii = rule.radii
    inside, doubled, reached = np.searchsorted(
        distances[order], [radii, 2 * radii, rule.shells], side="right"
    )
    crowded = np.flatnonzero(inside >= rule.least_count)
    balls = set(zip(inside[crowded].tolist(), reached[crowded].tolist(), strict=True))
    if not any(_stands_out(count, values[order[count:end]]) for count, end in balls):
        return order[:0]
    # The radius that takes in the atom's own noise, but no more of the cloud around it.
    excess = (inside - 2 * (doubled - inside))[crowded]
    return np.sort(order[: inside[crowded[excess.argmax()]]])


def _stands_out(count: int, shell_values: Ints) -> bool:
    shell = len(shell_values)
    if shell >= count / 2:  # which may be just one other atom
        shell -= int(np.bincount(shell_values).max())
    if 8 * shell <= count:
        return True
    return 2 * shell <= count and bdtrc(count - 1, count + shell, 1 / _SHELL) < _CHANCE


def _distances(points: Floats, centre: Floats) -> Floats:
    return np.abs(points - centre).max(axis=1)
