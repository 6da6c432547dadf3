"""Solve a task in every resample of a block. Whatever goes wrong in a resample is recorded, not raised."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.build import Arms
from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.draws import Group
from cvxsens.endpoints.endpoint import Endpoint, SidedArms, bounds_of_arms, by_arm, solve_endpoints
from cvxsens.errors import CvxsensError
from cvxsens.intervals.replicates import Replicates
from cvxsens.intervals.task import Task
from cvxsens.models.arms_program import ArmsProgram
from cvxsens.models.building import Purpose, build_programs
from cvxsens.models.scoped import ScopedSet, stated_together, take_blocks, take_counts
from cvxsens.models.stacking import UnstackableError, stacked
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import MismatchError


def block_replicates(task: Task, arms: Arms) -> Replicates:
    """The resamples are solved at once where they can be, and the rest alone."""
    replicates = Replicates.unsolved(len(arms), len(arms.groups))
    groups = [arms.groups[place] for place in task.places]
    for sets, tied_groups in stated_together(task.sets(), arms.sample, groups):
        solver = _BlockSolver(task, arms, sets, tied_groups, replicates)
        if task.one_by_one.isdisjoint(solver.places):
            solver.solve_at_once()
        solver.solve_the_rest()
    for b, reason in arms.fits.draws.lost.items():
        replicates.reasons[b] = reason
    return replicates


class _BlockSolver:
    """Solves some arms that are stated together, and enters their bounds in the block's replicates."""

    def __init__(
        self, task: Task, arms: Arms, sets: Sequence[ScopedSet], groups: Sequence[Group], replicates: Replicates
    ) -> None:
        self.task = task
        self.arms = arms
        self.sets = sets
        self.groups = groups
        self.places = [arms.groups.index(group) for group in groups]
        self.replicates = replicates

    def solve_at_once(self) -> None:
        """Any error is passed over, since each resample will show what is wrong with it when it is solved alone."""
        build = build_programs if take_blocks(self.sets) else self._build_stacked
        with contextlib.suppress(CvxsensError, UnstackableError), np.errstate():
            np.setbufsize(256)  # NumPy then broadcasts a column without copying it. Leaving errstate undoes this.
            blocks = [self.arms.block(group) for group in self.groups]
            endpoints = solve_endpoints(self.sets, blocks, self.task.estimand, self.task.choice, build)
            self._enter(slice(None), endpoints)
            self._reopen_uncorrected()

    def _reopen_uncorrected(self) -> None:
        """A correction may solve a program of its own. If that fails in the batch, the resample is solved alone."""
        means = self.replicates.means[:, self.places]
        corrected = self.replicates.corrected[:, self.places]
        is_uncorrected = np.any(np.isnan(corrected) & ~np.isnan(means), axis=(1, 2))
        cells = np.ix_(is_uncorrected, self.places)
        self.replicates.status[cells] = Status.FAILED
        self.replicates.means[cells] = np.nan

    def solve_the_rest(self) -> None:
        is_unsolved = self.replicates.status[:, self.places[0]] == Status.FAILED
        is_unsolved[list(self.arms.fits.draws.lost)] = False
        for b in np.flatnonzero(is_unsolved).tolist():
            try:
                self._solve_alone(b)
            except MismatchError:
                raise
            except CvxsensError as error:
                self.replicates.reasons[b] = str(error)

    def _solve_alone(self, b: int) -> None:
        endpoints = solve_endpoints(self.sets, self._resample(b), self.task.estimand, self.task.choice)
        self._enter(slice(b, b + 1), endpoints)
        for endpoint in endpoints:
            solution = endpoint.solution
            if solution.outcome is Status.FAILED:
                self.replicates.reasons[b] = f"{solution.method} failed: {solution.message}."

    def _resample(self, b: int) -> list[ArmData]:
        repeat = not take_counts(self.sets)
        return [self.arms.one(group, b, repeat) for group in self.groups]

    def _build_stacked(self, sets: Sequence[ScopedSet], stated: SidedArms, purpose: Purpose) -> list[ArmsProgram]:
        """A user's set is stated for each resample apart, and the programs are then joined in batches."""
        blocks = [block for block, _ in stated]
        sides = [side for _, side in stated]
        by_resample = []
        for b in range(len(self.arms)):
            sided_arms = list(zip(self._resample(b), sides, strict=True))
            by_resample.append(build_programs(sets, sided_arms))
        if any(len(programs) != len(by_resample[0]) for programs in by_resample):
            raise UnstackableError
        return [stacked(blocks, programs) for programs in zip(*by_resample, strict=True)]

    def _enter(self, rows: slice, endpoints: Sequence[Endpoint]) -> None:
        n_arms = len(self.arms.groups)
        means, status = bounds_of_arms(endpoints, n_arms)
        status[status == Status.UNBOUNDED] = Status.OPTIMAL  # The supremum is then the bound.
        corrected = means
        if self.task.corrections:
            numbers = np.array(self.arms.fits.draws.numbers)[rows]
            corrected = by_arm(endpoints, [self._corrected(endpoint, numbers) for endpoint in endpoints], n_arms)

        read_nominal = any("nominal" in endpoint.program.reads for endpoint in endpoints)
        is_stand_in = self._stand_ins(read_nominal)[rows]
        status[is_stand_in] = Status.FAILED
        means[is_stand_in] = np.nan
        corrected[is_stand_in] = np.nan
        self.replicates.means[rows, self.places] = means[:, self.places]
        self.replicates.corrected[rows, self.places] = corrected[:, self.places]
        self.replicates.status[rows, self.places] = status[:, None]
        if read_nominal:
            nominal = self.arms.fits.nominal
            self.replicates.is_separated[list(nominal.separated - nominal.failures.keys())] = True

    def _corrected(self, endpoint: Endpoint, numbers: Ints) -> Floats:
        """The first correction that acts on the endpoint stands."""
        for correction in self.task.corrections:
            means = correction.in_resamples(endpoint, numbers)
            if means is not None:
                return means
        return endpoint.means

    def _stand_ins(self, read_nominal: bool) -> Bools:
        """Which resamples could not be drawn or fitted, so that the block holds stand-ins for them."""
        is_stand_in = np.zeros(len(self.arms), bool)
        is_stand_in[list(self.arms.fits.draws.lost)] = True
        for group in self.groups:
            is_stand_in[list(self.arms.block(group).failures)] = True
        if read_nominal:
            is_stand_in[list(self.arms.fits.nominal.failures)] = True
        return is_stand_in
