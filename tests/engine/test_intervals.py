import numpy as np
import pytest
from scipy import stats

from gridhedge.engine.intervals import mean_interval, share_interval


@pytest.mark.parametrize("hits", [0, 1, 17, 200])
def test_a_share_has_the_exact_binomial_interval(hits):
    found = share_interval(np.arange(200) < hits, np.full(200, 1 / 200), 0.9)
    exact = stats.binomtest(hits, 200).proportion_ci(0.9)
    assert list(found.values()) == pytest.approx([hits / 200, exact.low, exact.high])


def test_a_mean_has_students_interval_and_one_draw_has_none():
    values = np.random.default_rng(1).normal(5, 2, 12)
    found = mean_interval(values, np.ones(12), 0.95)
    exact = stats.ttest_1samp(values, 0).confidence_interval(0.95)
    assert (found["lower"], found["upper"]) == pytest.approx(tuple(exact))
    assert mean_interval(values[:1], np.ones(1), 0.95)["lower"] is None


def test_intervals_with_unequal_weights_cover_as_often_as_they_say():
    rng, covered = np.random.default_rng(2), []
    for _ in range(600):
        weights, values = rng.exponential(1, 150), rng.normal(0, 1, 150)
        mean = mean_interval(values, weights, 0.9)
        share = share_interval(values > stats.norm.isf(0.2), weights, 0.9)
        covered.append([mean["lower"] < 0 < mean["upper"], share["lower"] < 0.2 < share["upper"]])
    assert np.mean(covered, axis=0) == pytest.approx([0.9, 0.92], abs=0.04)
