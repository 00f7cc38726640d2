"""What the soak knows: which contents each key may hold, and what has gone wrong so far."""

import threading
import time
from collections import Counter
from statistics import median

from attrs import Factory, define, frozen

MIB = 1 << 20
# A write whose answer was lost may still be on its way to the store for this long.
LATE_SECONDS = 10
FLAT_BYTES = 8 * MIB


class History:
    """One key with one writer. None stands for no object."""

    def __init__(self, clock=time.monotonic):
        self._clock = clock
        self._certain = None
        self._doubtful = []

    @property
    def possible(self):
        return [self._certain, *(data for _, data in self._doubtful)]

    def unacknowledged(self, data):
        self._doubtful.append((self._clock(), data))

    def holds(self, data):
        """A write of `data` was acknowledged, or a read returned it."""
        self._certain = data
        recent = self._clock() - LATE_SECONDS
        self._doubtful = [each for each in self._doubtful if each[0] > recent]


@frozen
class Trend:
    """A process that was never restarted. The first third of the run is its warm-up."""

    name: str
    memory: list
    descriptors_before: int
    descriptors_after: int

    @property
    def thirds(self):
        third = len(self.memory) // 3
        return median(self.memory[third : 2 * third]), median(self.memory[2 * third :])

    @property
    def flat(self):
        middle, last = self.thirds
        return last - middle <= FLAT_BYTES and self.descriptors_after <= self.descriptors_before

    def __str__(self):
        middle, last = self.thirds
        return (
            f"{self.name}: {'flat' if self.flat else 'GROWING'}. Median memory"
            f" {middle / MIB:.1f} MiB in the middle third, {last / MIB:.1f} in the last;"
            f" descriptors at rest {self.descriptors_before} before, {self.descriptors_after} after"
        )


@define
class Report:
    lost: list = Factory(list)
    leaked: list = Factory(list)
    # Anything else that is wrong, such as a refusal that no fault explains.
    unexpected: list = Factory(list)
    trends: list = Factory(list)
    counts: dict = Factory(dict)
    _lock: object = Factory(threading.Lock)

    def count(self, heading, name):
        with self._lock:
            self.counts.setdefault(heading, Counter())[name] += 1

    @property
    def passed(self):
        wrong = self.lost or self.leaked or self.unexpected
        return not wrong and all(trend.flat for trend in self.trends)

    def __str__(self):
        lines = [
            f"{heading} ({counts.total()}): "
            + ", ".join(f"{name} {number}" for name, number in sorted(counts.items()))
            for heading, counts in sorted(self.counts.items())
        ]
        lines += map(str, self.trends)
        for name in "lost", "leaked", "unexpected":
            found = getattr(self, name)
            lines += [f"{name}: {len(found)}", *(f"    {each}" for each in found[:10])]
        return "\n".join([*lines, "PASSED" if self.passed else "FAILED"])
