"""Finding the record that stands for a given time."""

from dataclasses import dataclass

import numpy as np

from gridhedge.engine.arrays import Floats, Ints
from gridhedge.scenarios.records import Records

HOUR = 3600.0
NO_RECORD = -1


@dataclass(frozen=True)
class RecordTimes:
    """Rising times in seconds, and the usual interval between them."""

    seconds: Floats
    interval: float

    @classmethod
    def of(cls, records: Records) -> "RecordTimes":
        seconds = (records.times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        steps = np.diff(seconds)
        interval = np.quantile(steps, 0.5, method="lower") if len(steps) else HOUR
        return cls(seconds, float(interval))

    def rows_at(self, times: Floats) -> Ints:
        """Return the row nearest to each time, or NO_RECORD if none is within half an interval."""
        after = np.searchsorted(self.seconds, times).clip(max=len(self.seconds) - 1)
        before = (after - 1).clip(min=0)
        earlier_is_nearer = times - self.seconds[before] <= self.seconds[after] - times
        rows = np.where(earlier_is_nearer, before, after)
        return np.where(np.abs(self.seconds[rows] - times) <= self.interval / 2, rows, NO_RECORD)
