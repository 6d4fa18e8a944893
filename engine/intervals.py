"""Confidence intervals from weighted draws, of which at `most` so many are independent."""

from typing import TypedDict

import numpy as np
from scipy.special import betaincinv, stdtrit

from gridhedge.engine.arrays import Bools, Floats


class Interval(TypedDict):
    """The ends are None where one draw is all there is."""

    estimate: float
    lower: float | None
    upper: float | None


def share_interval(
    hits: Bools, weights: Floats, confidence: float, most: float = np.inf
) -> Interval:
    """Clopper and Pearson's, which also holds when there are few hits or none."""
    count, tail = min(_effective_count(weights), most), (1 - confidence) / 2
    share = float(np.average(hits, weights=weights))
    seen = share * count
    lower = float(betaincinv(seen, count - seen + 1, tail)) if share > 0 else 0.0
    upper = float(betaincinv(seen + 1, count - seen, 1 - tail)) if share < 1 else 1.0
    return Interval(estimate=share, lower=lower, upper=upper)


def mean_interval(
    values: Floats, weights: Floats, confidence: float, most: float = np.inf
) -> Interval:
    """Student's."""
    count, mean = min(_effective_count(weights), most), float(np.average(values, weights=weights))
    if count < 1.5:
        return Interval(estimate=mean, lower=None, upper=None)
    error = np.sqrt(np.average((values - mean) ** 2, weights=weights) / (count - 1))
    margin = float(stdtrit(count - 1, (1 + confidence) / 2) * error)
    return Interval(estimate=mean, lower=mean - margin, upper=mean + margin)


def _effective_count(weights: Floats) -> float:
    """Kish's: the number of equal draws that would be as precise."""
    return float(weights.sum() ** 2 / (weights**2).sum())
