"""Drawing scenarios from the records themselves."""

from collections.abc import Sequence

import numpy as np

from gridhedge.engine.arrays import Bools, Floats, Ints
from gridhedge.scenarios.record_times import HOUR, NO_RECORD, RecordTimes
from gridhedge.scenarios.records import Records

LEAST_COVERAGE = 0.8
"""Unbroken runs alone are drawn only if they reach this share of each aggregation's records."""


class History:
    """Draws runs of consecutive hours, at the same times for all aggregations where it can."""

    def __init__(self, records: Sequence[Records], hours: int, persistence: bool) -> None:
        self._hours = hours
        self._run_hours = hours if persistence else 1
        self._factors = [each.factors for each in records]
        self._times = [RecordTimes.of(each) for each in records]
        self._any_time = RecordTimes(
            np.unique(np.concatenate([times.seconds for times in self._times])),
            min(times.interval for times in self._times),
        )
        self._starts = self._unbroken_starts()

    def __call__(self, count: int, rng: np.random.Generator) -> Floats:
        runs = count * self._hours // self._run_hours
        if len(self._starts):
            when = rng.choice(self._starts, runs)[:, None] + HOUR * np.arange(self._run_hours)
        else:
            when = _spliced_runs(self._any_time, runs, self._run_hours, rng)
        parts = [
            factors[_rows_or_stand_ins(times, when, rng)]
            for factors, times in zip(self._factors, self._times, strict=True)
        ]
        return np.concatenate(parts, axis=-1).reshape(count, self._hours, -1)

    def _unbroken_starts(self) -> Floats:
        """Return the times that begin a run with no gap, or none if such runs miss too much."""
        offsets = np.arange(0, self._run_hours * HOUR, HOUR, dtype=np.float64)
        starts = self._any_time.seconds
        for offset in offsets[::-1]:
            for times in self._times:
                starts = starts[times.rows_at(starts + offset) != NO_RECORD]
        coverage = min(_reached(times, starts, offsets).mean() for times in self._times)
        return starts if coverage >= LEAST_COVERAGE else starts[:0]


def _reached(times: RecordTimes, starts: Floats, offsets: Floats) -> Bools:
    reached = np.zeros(len(times.seconds), dtype=bool)
    for offset in offsets:
        reached[times.rows_at(starts + offset)] = True
    return reached


def _spliced_runs(times: RecordTimes, runs: int, hours: int, rng: np.random.Generator) -> Floats:
    """Return times an hour apart, which at a gap go on from where some stretch of records begins.

    As many stretches begin as end, so every record stays equally likely in every hour.
    """
    beginnings = times.seconds[times.rows_at(times.seconds - HOUR) == NO_RECORD]
    if not len(beginnings):
        beginnings = times.seconds[:1]
    when = np.empty((runs, hours))
    when[:, 0] = rng.choice(times.seconds, runs)
    for hour in range(1, hours):
        when[:, hour] = when[:, hour - 1] + HOUR
        broken = times.rows_at(when[:, hour]) == NO_RECORD
        when[broken, hour] = rng.choice(beginnings, int(broken.sum()))
    return when


def _rows_or_stand_ins(times: RecordTimes, when: Floats, rng: np.random.Generator) -> Ints:
    """Where an aggregation has no record at the common time, it follows a run of its own."""
    rows = times.rows_at(when)
    if (rows != NO_RECORD).all():
        return rows
    own = times.rows_at(_spliced_runs(times, len(when), when.shape[1], rng))
    return np.where(rows == NO_RECORD, own, rows)
