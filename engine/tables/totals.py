"""Recognising a column that only sums the others."""

import numpy as np

from gridhedge.engine.arrays import Bools, Floats

_ROUNDING = 0.005
_LEAST_EVIDENCE = 3


def adds_up(parts: Floats, total: Floats) -> Bools:
    """For each row, whether `total` is the sum of `parts`, to within rounding."""
    size = np.abs(parts).sum(axis=1)
    return np.abs(parts.sum(axis=1) - total) <= _ROUNDING * (size + size.mean())


def find_hidden_total(values: Floats) -> int | None:
    """The column that is the sum of two or more others in every row, whatever its heading."""
    values = values[~np.isnan(values).any(axis=1)]
    sizes = np.abs(values).sum(axis=0)
    if np.count_nonzero(sizes) < 3:
        return None
    largest = int(sizes.argmax())
    parts, total = np.delete(values, largest, axis=1), values[:, largest]
    # Columns that keep fixed shares can add up by chance, as loads of 50, 30 and 20% do.
    shares = parts[total != 0] / total[total != 0, None]
    varied = len(np.unique(shares.round(2), axis=0)) >= _LEAST_EVIDENCE
    return largest if varied and adds_up(parts, total).all() else None
