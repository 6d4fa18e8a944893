"""The master problem: the plan, the mean recourse, one cost per block, and the cuts."""

import numpy as np

from gridhedge.decomposition.benders.feasibility import FeasibilityCuts
from gridhedge.decomposition.benders.lessons import Lesson, Unworkable
from gridhedge.decomposition.benders.mean_recourse import mean_recourse
from gridhedge.decomposition.benders.patterns import Affine
from gridhedge.decomposition.problem import Problem
from gridhedge.decomposition.reach import Reach
from gridhedge.engine.arrays import Floats, Ints
from gridhedge.engine.builder import ProgramBuilder
from gridhedge.engine.program import Program

FEW_SCENARIOS = 50
"""Up to this many, drop variables in every cut cost less than the rounds that they save."""


class Master:
    """It is built anew for each solve, since HiGHS keeps nothing between integer solves.

    A block of None stands for the sum of all blocks.
    """

    def __init__(self, problem: Problem, reach: Reach) -> None:
        self._problem, self._risk = problem, problem.risk
        self._mean = mean_recourse(problem, reach)
        self._all_exact = self._risk.budget > 0 and len(problem.data) <= FEW_SCENARIOS
        self._lessons: list[tuple[int, Lesson]] = []
        self._offsets = np.zeros((problem.block_count, len(problem.data)))
        self._short_cuts: list[tuple[int, Affine]] = []
        self._exact: dict[Lesson, int | None] = {}
        self._whole_drops = False
        self.feasibility = FeasibilityCuts(problem.risk)

    def add(self, block: int, lesson: Lesson | Unworkable) -> None:
        self.feasibility.add(lesson)
        if isinstance(lesson, Lesson) and self._all_exact:
            self.add_exact(block, lesson)
        elif isinstance(lesson, Lesson):
            self._lessons.append((block, lesson))

    def add_exact(self, block: int | None, lesson: Lesson) -> bool:
        """Add the lesson's cut with drop variables. Return whether that is new to the master."""
        if lesson in self._exact or (block is not None and self._risk.budget == 0):
            return False
        self._exact[lesson] = block
        return True

    def drop_whole_scenarios(self) -> bool:
        """Make the drop variables integer. Return whether that is new to the master."""
        is_new = not (self._whole_drops or self._risk.equal_weights or self._risk.budget == 0)
        self._whole_drops |= is_new
        return is_new

    def centre_on(self, offsets: Floats) -> None:
        """Rewrite the short cuts for offsets that sum to zero over the blocks."""
        if self._risk.budget > 0:
            self._offsets, self._short_cuts = offsets, []

    def build(self) -> Program:
        """The plan is in the first columns."""
        builder, mean = ProgramBuilder(), self._mean
        plan, columns = mean.add_to(builder, self._problem)
        costs = builder.add_columns(self._problem.block_count, cost=1.0)
        terms = [(costs, np.eye(len(costs))), (columns, -mean.block_costs)]
        builder.add_rows(terms, lower=mean.block_offsets)
        self._add_short_cuts(builder, plan, costs)
        drops = self._add_exact_cuts(builder, plan, costs) if self._exact else None
        self.feasibility.add_to(builder, plan, drops)
        return builder.build()

    def _add_short_cuts(self, builder: ProgramBuilder, plan: Ints, costs: Ints) -> None:
        risk, offsets = self._risk, self._offsets
        for block, lesson in self._lessons[len(self._short_cuts) :]:
            self._short_cuts.append((block, lesson.short_cut(risk, offsets[block])))
        # Each of these is the kept scenarios' weighted offset in one block.
        least, most = risk.trimmed_mean(offsets.T), -risk.trimmed_mean(-offsets.T)
        moved = builder.add_columns(len(costs), 0, np.minimum(least, most), most)
        builder.add_row([(moved, 1)], 0, 0)
        for block, cut in self._short_cuts:
            cut.bound_from_below(builder, plan, [(costs[block], 1), (moved[block], -1)])

    def _add_exact_cuts(self, builder: ProgramBuilder, plan: Ints, costs: Ints) -> Ints:
        drops = self._risk.add_drops(builder, self._whole_drops)
        for lesson, block in self._exact.items():
            cut, savings = lesson.exact_cut(self._risk)
            bounded = costs if block is None else costs[block]
            cut.bound_from_below(builder, plan, [(bounded, 1), (drops, savings)])
        return drops
