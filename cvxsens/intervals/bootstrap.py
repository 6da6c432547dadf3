"""One set of resamples, on which any models are solved, in blocks that workers share."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.view import SIDE_COLUMNS
from cvxsens.arrays import Ints
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.endpoint import OTHER_SIDE
from cvxsens.intervals.block import block_replicates
from cvxsens.intervals.corrections.plan import Planner
from cvxsens.intervals.options import Options
from cvxsens.intervals.replicates import Replicates
from cvxsens.intervals.task import Task
from cvxsens.intervals.workers import WorkerPayload, run_each
from cvxsens.results.interval import Interval
from cvxsens.solve.solution import Status

_CELLS_IN_A_BLOCK = 320_000
_CELLS_KEPT = 4_000_000
_users_sets = threading.RLock()


class Resampler:
    """Makes the arms of each block of resamples. With ``keep`` it holds as many as a fixed budget allows."""

    def __init__(self, full: Arms, seed: int, keep: bool) -> None:
        self._full = full
        self._seed = seed
        self._cells_left = _CELLS_KEPT if keep else 0
        self._kept: dict[tuple[int, ...], Arms] = {}

    def block(self, numbers: tuple[int, ...]) -> Arms:
        if numbers in self._kept:
            return self._kept[numbers]
        arms = self._full.resampled(self._seed, numbers)
        n_cells = len(numbers) * arms.fits.recipe.n_rows
        if n_cells <= self._cells_left:
            self._kept[numbers] = arms
            self._cells_left -= n_cells
        return arms


@dataclass(frozen=True, eq=False)
class _Plan:
    """The tasks behind one answer's interval. They are the same task, unless a correction resamples another model."""

    plain: Task
    corrected: Task


class Bootstrap:
    """Its answers are about the ``full`` arms, or about others that have the same fits."""

    def __init__(self, full: Arms, options: Options, keep_fits: bool = False) -> None:
        self._full = full
        self._options = options
        self._resampler = WorkerPayload("study", Resampler(full, options.seed or 0, keep_fits))
        self._planner = Planner(options)

    def intervals(
        self, answers: Sequence[Answer], label: str = "Resamples", numbers: Ints | None = None
    ) -> list[Interval]:
        """Answers that share their endpoints share their replicates too.

        An empty set is still resampled: how often it is feasible tells how near it came. With ``numbers``, the
        intervals hold only those resamples.
        """
        if numbers is None:
            numbers = np.arange(self._options.n_boot)
        risks = [bound.risk for answer in answers for bound in answer.time_bounds]
        if risks:
            of_risks = dict(zip(risks, self.intervals(risks, label, numbers), strict=True))
            return [_of_times(answer, of_risks) for answer in answers]

        distinct = {answer.every_endpoint: answer for answer in answers}
        plans = {endpoints: self._plan(answer) for endpoints, answer in distinct.items()}
        tasks = dict.fromkeys(task for plan in plans.values() for task in (plan.plain, plan.corrected))
        replicates = self._run(list(tasks), label, numbers)
        for plan in plans.values():
            for correction in plan.corrected.corrections:
                correction.after_resamples(replicates[plan.corrected])
        return [self._interval(answer, plans[answer.every_endpoint], replicates) for answer in answers]

    def _plan(self, answer: Answer) -> _Plan:
        to_correct, corrections = self._planner.corrections_for(answer)
        corrected = Task.of(to_correct, corrections, self._full)
        if to_correct is answer:
            return _Plan(corrected, corrected)
        return _Plan(Task.of(answer, [], self._full), corrected)

    def _run(self, tasks: Sequence[Task], label: str, numbers: Ints) -> dict[Task, Replicates]:
        n_boot = len(numbers)
        replicates = {task: Replicates.unsolved(n_boot, len(self._full.groups)) for task in tasks}
        if not n_boot:
            return replicates
        size = self._block_size(tasks)
        spans = [slice(start, start + size) for start in range(0, n_boot, size)]
        blocks = [tuple(numbers[span].tolist()) for span in spans]
        payloads = [self._resampler, WorkerPayload("model", tasks)]
        reasons: dict[str, str] = {}  # One copy of each, however many resamples give it.
        solved = run_each(_solve_block, blocks, payloads, self._options, label, sizes=list(map(len, blocks)))
        with contextlib.closing(solved):
            for by_task, span in zip(solved, spans, strict=True):
                for task, block in zip(tasks, by_task, strict=True):
                    block.reasons[:] = [reasons.setdefault(reason, reason) for reason in block.reasons]
                    replicates[task].enter(span, block)
        return replicates

    def _block_size(self, tasks: Sequence[Task]) -> int:
        """It must not depend on the workers: resamples of one block share arithmetic, and so their last digits."""
        recipe = self._full.fits.recipe
        least = 8 if recipe.n_rows < 200_000 else 1
        size = int(np.clip(_CELLS_IN_A_BLOCK // recipe.n_rows, least, 256))
        # The slower a resample, the smaller the block, so that workers share evenly and the bar keeps moving.
        if recipe.uses_learners or any(task.one_by_one for task in tasks):
            return min(size, 2)
        if all(task.is_scanned for task in tasks):
            return size
        return min(size, 64)

    def _interval(self, answer: Answer, plan: _Plan, replicates: dict[Task, Replicates]) -> Interval:
        estimand = answer.estimand
        plain = replicates[plan.plain]
        status = plain.status[:, estimand.places].max(axis=1)
        percentile, _ = estimand.combine(plain.means)
        reasons = {correction.name: correction.reason(estimand.places) for correction in plan.corrected.corrections}
        reasons = {name: reason for name, reason in reasons.items() if reason}
        corrected = percentile
        if reasons:
            corrected, _ = estimand.combine(replicates[plan.corrected].corrected)
        failures = Counter(filter(None, plain.reasons[status == Status.FAILED]))
        commonest_failure = max(failures, key=failures.__getitem__, default="")
        n_separated = int(plain.is_separated.sum())
        methods = {correction.name: correction.method for correction in plan.corrected.corrections}
        return Interval(
            percentile, corrected, status, self._options.level, reasons, commonest_failure, n_separated, methods
        )


def _of_times(answer: Answer, of_risks: dict[Answer, Interval]) -> Interval:
    """Each resample's change in the risk at a bound goes back through the full sample's curve (Woodruff, 1952)."""
    bounds = [bound for bound in answer.time_bounds if bound.place in answer.estimand.places]
    intervals = [of_risks[bound.risk] for bound in bounds]
    n_boot = len(intervals[0].status)
    plain_times = np.zeros((n_boot, *answer.means.shape))
    corrected_times = np.zeros_like(plain_times)
    for bound, interval in zip(bounds, intervals, strict=True):
        risk_side = SIDE_COLUMNS[OTHER_SIDE[bound.side]]
        for times, risks in ((plain_times, interval.replicates), (corrected_times, interval.corrected)):
            changes = risks[:, risk_side] - bound.risk.means[bound.place, risk_side]
            resampled = [bound.curve.resampled_time(bound.q - change, bound.side) for change in changes]
            times[:, bound.place, SIDE_COLUMNS[bound.side]] = resampled
    percentile, _ = answer.estimand.combine(plain_times)
    corrected, _ = answer.estimand.combine(corrected_times)
    joined = functools.reduce(lambda first, second: first.against(second, np.fmax), intervals)
    return replace(joined, replicates=percentile, corrected=corrected)


def _solve_block(numbers: tuple[int, ...], resampler: Resampler, tasks: Sequence[Task]) -> list[Replicates]:
    resampled = resampler.block(numbers)
    arms = resampled
    by_task = []
    for task in tasks:
        if task.question is None:
            arms = resampled
        elif task.question is not arms.question:
            arms = arms.asking(task.question)
        # Threads share whatever a user's family changes, so they take turns with it.
        with contextlib.nullcontext() if task.is_built_in else _users_sets:
            by_task.append(block_replicates(task, arms))
    return by_task
