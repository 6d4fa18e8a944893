"""The four methods, and the blocks that they come in."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from gridhedge.engine.errors import InputError
from gridhedge.scenarios.sampling import make_source
from gridhedge.scenarios.shards import draw_all
from gridhedge.scenarios.synthetic import synthetic_records
from tests.scenarios.generated import assert_on_simplex, records_of

GROUPS = {"A": ("a1", "a2"), "B": ("b1", "b2")}


def source_of(method, records, groups=GROUPS, **options):
    request = {"count": 600, "hours": 6, "seed": 1, "persistence": True} | options
    return make_source(method, records, groups, **request)


def stamped(name, minutes):
    """Records whose first factor tells their time."""
    share = (np.asarray(minutes) + 1) / 1e6
    return records_of(np.column_stack([share, 1 - share]), minutes, GROUPS[name])


def history_minutes(a, b, **options):
    source = source_of("history", {"A": stamped("A", a), "B": stamped("B", b)}, **options)
    minutes = (draw_all(source).arrays["factors"] * 1e6).round().astype(int) - 1
    return minutes[..., 0], minutes[..., 2]


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(0)
    return {
        "B": records_of(rng.dirichlet([9, 3], 300), ders=("b2", "b1")),
        "A": records_of(rng.dirichlet([4, 6], 300), ders=("a1", "a2")),
    }


def test_uniform_needs_no_records():
    scenarios = draw_all(source_of("uniform", None, {"A": ["a"], "B": ["b", "c", "d", "e"]}))
    assert (scenarios.names, scenarios.weights.tolist()) == (("s1",), [1])
    assert scenarios.arrays["factors"].tolist() == [[[1, 0.25, 0.25, 0.25, 0.25]] * 6]


@pytest.mark.parametrize("method", ["mean", "history", "bhmm"])
def test_columns_follow_the_groups_and_keep_the_records_means(records, method):
    source = source_of(method, records)
    scenarios = draw_all(source)
    factors = scenarios.arrays["factors"]
    assert factors.shape == (1 if method == "mean" else 600, 6, 4)
    assert scenarios.labels == {"factors": ("a1", "a2", "b1", "b2")}
    assert scenarios.names == tuple(f"s{i + 1}" for i in range(source.count))
    assert scenarios.weights.sum() == pytest.approx(1)
    assert list(source.models) == (["A", "B"] if method == "bhmm" else [])
    assert_on_simplex(factors.reshape(-1, 2))
    means = np.r_[records["A"].factors.mean(axis=0), records["B"].factors.mean(axis=0)[::-1]]
    tolerance = 1e-12 if method == "mean" else 0.01
    np.testing.assert_allclose(factors.mean(axis=(0, 1)), means, atol=tolerance)


@pytest.mark.parametrize("method", ["history", "bhmm"])
def test_a_block_depends_on_the_seed_and_its_index_alone(records, method):
    def block(source, index):
        return source.draw(index).arrays["factors"]

    source = source_of(method, records)
    first, second = block(source, 0), block(source, 1)
    assert (block(source_of(method, records, count=1000), 1) == second).all()
    assert (block(source, 0) == first).all()
    assert (first == second).mean() < 0.05
    assert (block(source_of(method, records, seed=2), 0) == first).mean() < 0.05


def test_a_pickled_source_draws_the_same_without_scikit_learn(records):
    source = source_of("bhmm", records)
    script = (
        "import pickle, sys; block = pickle.load(sys.stdin.buffer).draw(2);"
        "assert 'sklearn' not in sys.modules;"
        "sys.stdout.buffer.write(block.arrays['factors'].tobytes())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(source), capture_output=True, check=True
    )
    assert done.stdout == source.draw(2).arrays["factors"].tobytes()


def test_a_huge_set_has_few_blocks(records):
    source = source_of("history", records, count=1_000_001, hours=1)
    assert source.shard_count <= 200
    assert source.draw(source.shard_count - 1).names[-1] == "s1000001"


def test_history_runs_are_consecutive_hours_at_common_times_and_avoid_gaps():
    week = np.arange(0, 7 * 1440, 5)
    holed = week[(week < 4000) | (week > 4200)]
    a, b = history_minutes(week, holed)
    assert (a == b).all() and (np.diff(a) == 60).all() and np.isin(a, holed).all()
    assert len(np.unique(a[:, 0])) > 450


def test_history_matches_records_at_different_intervals():
    a, b = history_minutes(np.arange(0, 5000, 5), np.arange(0, 5000, 60))
    assert np.abs(a - b).max() <= 30 and (np.diff(b) == 60).all()


def test_history_without_persistence_draws_each_hour_afresh():
    a, b = history_minutes(np.arange(0, 5000, 5), np.arange(0, 5000, 5), persistence=False)
    assert (a == b).all()
    assert abs(np.corrcoef(a[:, :-1].ravel(), a[:, 1:].ravel())[0, 1]) < 0.06


def test_history_splices_short_stretches_and_keeps_all_records_equally_likely():
    daytime = np.array([60 * hour for hour in range(72) if 8 <= hour % 24 < 12])
    a, _ = history_minutes(daytime, daytime, count=6000, hours=24)
    assert (np.diff(a) == 60).mean() == pytest.approx(3 / 4, abs=0.01)
    np.testing.assert_allclose((a[:, -1, None] == daytime).mean(axis=0), 1 / 12, atol=0.015)


def test_history_of_aggregations_with_no_time_in_common():
    early, late = np.arange(0, 3000, 60), np.arange(9000, 12_000, 60)
    a, b = history_minutes(early, late)
    assert set(a.ravel()) == set(early) and set(b.ravel()) == set(late)
    assert min((np.diff(a) == 60).mean(), (np.diff(b) == 60).mean()) > 0.95


def test_history_of_one_record():
    a, b = history_minutes([10], [500])
    assert (a == 10).all() and (b == 500).all()


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("bhm", {}, 'Did you mean "bhmm"'),
        ("history", {"count": 0}, "count must be at least 1"),
        ("uniform", {"hours": 0}, "hours must be at least 1"),
        ("bhmm", {"seed": -1}, "seed must be at least 0"),
        ("mean", {"groups": {"C": ["c"]}}, 'no usable records of aggregation "C"'),
        ("mean", {"groups": {"A": ["a1", "x"]}}, "are of a1, a2, but its DERs are a1, x"),
        ("uniform", {"groups": {"A": ["x"], "B": ["x"]}}, '"x" is named more than once'),
        ("uniform", {"groups": {}}, "no DERs"),
        ("mean", {"records": None}, "needs records"),
    ],
)
def test_a_bad_request_is_explained(records, method, options, message):
    with pytest.raises(InputError, match=message):
        source_of(method, **{"records": records} | options)


@pytest.mark.parametrize("size", [1, 2, 4, 30])
def test_synthetic_records_keep_their_limits(size):
    ders = [f"D{i}" for i in range(size)]
    times, metered = synthetic_records(ders, days=2, seed=size)
    assert metered.shape == (576, size)
    assert (np.diff(np.array(times, dtype="datetime64[s]")) == np.timedelta64(5, "m")).all()
    assert metered.min() == 0 and metered.max() <= 160 and metered.sum(axis=1).max() <= 400
    assert (metered == metered.round(3)).all()
    assert (metered == synthetic_records(ders, days=2, seed=size)[1]).all()


@pytest.mark.parametrize("seed", range(4))
def test_synthetic_records_resemble_the_papers(seed):
    week = records_of(synthetic_records(["a", "b", "c", "d"], seed=seed)[1])
    moves = np.abs(np.diff(week.factors, axis=0)).max(axis=1) > 1e-4
    assert 0.58 < 1 - moves.mean() < 0.72
    assert len(np.unique(week.factors[1:][moves] > 0, axis=0)) >= 4
    assert 1 < week.idle_rows < 20
