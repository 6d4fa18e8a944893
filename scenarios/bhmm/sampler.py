"""Drawing hourly factors from a fitted BHMM."""

import numpy as np

from gridhedge.engine.arrays import Floats, Ints
from gridhedge.scenarios.bhmm.model import Bhmm, Face, Mixture
from gridhedge.scenarios.bhmm.persistence import Chain
from gridhedge.scenarios.bhmm.pools import Part, Pools
from gridhedge.scenarios.bhmm.rejection import acceptance_rate, draw_by_rejection
from gridhedge.scenarios.bhmm.threads import one_blas_thread

_MOST_WORK = 250
"""Rejection may spend about this many random numbers on a draw; a dearer component is pooled."""


class Sampler:
    """A model laid out for drawing, as a list of outcomes: fixed points, then components."""

    def __init__(self, model: Bhmm, rng: np.random.Generator) -> None:
        self._chain = _chain_of(model)
        self._points, point_groups, point_shares = _fixed_points(model)
        with one_blas_thread():
            self._parts, part_groups, part_shares = _parts(model, rng)
            dear = [(p.component.dimension + 4) > _MOST_WORK * p.rate for p in self._parts]
            self._pooled = np.flatnonzero(dear)
            pooled = [self._parts[part] for part in self._pooled]
            self._pools = Pools(pooled, len(model.ders), rng) if pooled else None
        # Group g owns the stretch from g to g + 1, which its outcomes divide by their shares.
        groups = np.array(point_groups + part_groups)
        self._outcomes = np.argsort(groups, kind="stable")
        self._ends = np.array(point_shares + part_shares)[self._outcomes].cumsum()
        self._ends[np.bincount(groups).cumsum() - 1] = np.arange(groups.max() + 1) + 1

    def draw(self, count: int, hours: int, persistence: bool, rng: np.random.Generator) -> Floats:
        """Return factors as scenario × hour × DER."""
        shape = (count, hours) if persistence else (count * hours, 1)
        groups, fresh = self._chain.walk(*shape, rng)
        with one_blas_thread():
            factors = self._draw_in(groups[fresh], rng)
        return factors[fresh.cumsum() - 1].reshape(count, hours, -1)

    def _draw_in(self, groups: Ints, rng: np.random.Generator) -> Floats:
        marks = groups + rng.uniform(1e-9, 1 - 1e-9, len(groups))
        outcomes = self._outcomes[np.searchsorted(self._ends, marks)]
        parts = outcomes - len(self._points)
        fixed, pooled = parts < 0, np.isin(parts, self._pooled)
        factors = np.zeros((len(groups), self._points.shape[1]))
        factors[fixed] = self._points[outcomes[fixed]]
        if self._pools is not None:
            factors[pooled] = self._pools.draw(np.searchsorted(self._pooled, parts[pooled]), rng)
        for number in np.unique(parts[~fixed & ~pooled]):
            part, rows = self._parts[number], np.flatnonzero(parts == number)
            drawn = draw_by_rejection(part.component, part.rate, len(rows), rng)
            factors[rows[:, None], part.members] = drawn
        return factors


def _chain_of(model: Bhmm) -> Chain:
    entries = [(atom.weight, atom.stay, atom.stay) for atom in model.atoms]
    entries += [(face.weight, face.stay, face.repeat) for face in model.faces]
    weights, stay, repeat = np.array(entries).T.copy()
    return Chain(weights / weights.sum(), stay, repeat)


def _numbered_faces(model: Bhmm) -> list[tuple[int, Face]]:
    return list(enumerate(model.faces, start=len(model.atoms)))


def _fixed_points(model: Bhmm) -> tuple[Floats, list[int], list[float]]:
    """Return the atoms and the records of sparse faces, with their groups and shares in them."""
    width = len(model.ders)
    points = [np.array([atom.factors for atom in model.atoms]).reshape(-1, width)]
    groups, shares = list(range(len(model.atoms))), [1.0] * len(model.atoms)
    for group, face in _numbered_faces(model):
        if not isinstance(face.law, Mixture):
            count = len(face.law)
            points.append(np.zeros((count, width)))
            points[-1][:, list(face.members)] = face.law
            groups += [group] * count
            shares += [1 / count] * count
    stacked = np.concatenate(points)
    return stacked / stacked.sum(axis=1, keepdims=True), groups, shares


def _parts(model: Bhmm, rng: np.random.Generator) -> tuple[list[Part], list[int], list[float]]:
    """Return the components of all faces, with their groups and their shares in them."""
    parts, groups, shares = [], [], []
    for group, face in _numbered_faces(model):
        if isinstance(face.law, Mixture):
            weights = face.law.weights / face.law.weights.sum()
            for share, component in zip(weights.tolist(), face.law.components, strict=True):
                rate = acceptance_rate(component, rng)
                parts.append(Part(component, face.members, face.weight * share, rate))
                groups.append(group)
                shares.append(share)
    return parts, groups, shares
