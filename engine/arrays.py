"""The array types used throughout, and two small operations on them."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def rounded(values: Floats) -> Floats:
    """Whole numbers with no negative zeros, so that equal arrays have equal bytes."""
    return np.round(values) + 0.0


def merge_equal(table: np.ndarray) -> tuple[np.ndarray, Ints]:
    """The distinct lines of `table`, most frequent first, and which of them each line equals."""
    if not table.size:
        return table[:1], np.zeros(len(table), np.int64)
    lines = np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}")[:, 0]
    _, first, merged, counts = np.unique(lines, True, True, True)
    order = np.argsort(-counts, kind="stable")
    return table[first[order]], np.argsort(order)[merged]
