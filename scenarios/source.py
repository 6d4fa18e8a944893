"""Scenarios in fixed blocks, any of which any rank can produce on its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from gridhedge.scenarios.scenario_set import ScenarioSet

if TYPE_CHECKING:
    from gridhedge.scenarios.bhmm import Bhmm

BLOCK_SIZE = 250
MOST_BLOCKS = 200


class Blocks(Protocol):
    def __call__(self, index: int, rows: range) -> ScenarioSet:
        """Return block `index`, which holds these rows of the whole set."""


@dataclass(frozen=True)
class Source:
    """`count` scenarios, cut into blocks whose bounds depend on the count alone."""

    count: int
    blocks: Blocks
    models: Mapping[str, "Bhmm"] = field(default_factory=dict)

    @property
    def block_size(self) -> int:
        # Blocks grow with a very large set, which would otherwise need thousands of files.
        return BLOCK_SIZE * max(1, -(-self.count // (BLOCK_SIZE * MOST_BLOCKS)))

    @property
    def shard_count(self) -> int:
        return -(-self.count // self.block_size)

    def draw(self, index: int) -> ScenarioSet:
        if not 0 <= index < self.shard_count:
            raise IndexError(f"block {index} of {self.shard_count}")
        first = index * self.block_size
        return self.blocks(index, range(first, min(first + self.block_size, self.count)))


@dataclass(frozen=True)
class _Slices:
    whole: ScenarioSet

    def __call__(self, index: int, rows: range) -> ScenarioSet:
        cut = slice(rows.start, rows.stop)
        arrays = {name: array[cut] for name, array in self.whole.arrays.items()}
        return ScenarioSet(
            self.whole.names[cut], self.whole.weights[cut], arrays, self.whole.labels
        )


def source_from_set(scenarios: ScenarioSet) -> Source:
    """Cut a set that is already in memory into blocks."""
    return Source(len(scenarios), _Slices(scenarios))
