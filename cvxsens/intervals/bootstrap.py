"""One set of resamples, on which any models are solved, in blocks that workers share."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.containers import Memo
from cvxsens.endpoints.answer import Answer
from cvxsens.intervals.corrections.plan import plan
from cvxsens.intervals.options import Options
from cvxsens.intervals.replicates import Task, block_replicates, unsolved
from cvxsens.intervals.workers import WorkerPayload, run_each
from cvxsens.models.scoped import take_blocks, take_counts
from cvxsens.results.interval import Interval
from cvxsens.solve.program import Status

_CELLS_IN_A_BLOCK = 320_000
_CELLS_KEPT = 4_000_000
_users_sets = threading.RLock()


class Resampler:
    """Makes the arms of each block of resamples. With ``keep`` it holds as many as a fixed budget allows."""

    def __init__(self, full: Arms, seed: int, keep: bool) -> None:
        self.full, self.seed = full, seed
        self._budget = _CELLS_KEPT if keep else 0
        self._kept: dict[range, Arms] = {}

    def block(self, numbers: range) -> Arms:
        arms = self._kept.get(numbers)
        if arms is None:
            arms = self.full.resampled(self.full.fits.resamples(self.seed, numbers), self.full.version)
        if numbers not in self._kept and arms.fits.draws.counts.size <= self._budget:
            self._kept[numbers] = arms
            self._budget -= arms.fits.draws.counts.size
        return arms


class Bootstrap:
    """Its answers are about the ``full`` arms, or about others that have the same fits."""

    def __init__(self, full: Arms, options: Options, keep_fits: bool = False) -> None:
        self._full, self._options = full, options
        self._study = WorkerPayload("study", Resampler(self._full, options.seed or 0, keep_fits))
        self._planned = Memo()

    def intervals(self, answers: Sequence[Answer], label: str = "Resamples") -> list[Interval]:
        """Answers that share their endpoints share their replicates too.

        An empty set is still resampled: how often it is feasible tells how near it came.
        """
        if risks := [risk for answer in answers for risk, _ in answer.risks.values()]:
            of_risks = dict(zip(risks, self.intervals(risks, label), strict=True))
            return [_of_times(answer, of_risks) for answer in answers]
        runs: list[tuple[Answer, Task]] = []
        places: dict[int, tuple[int, int]] = {}
        for key, answer in {id(answer.every_endpoint): answer for answer in answers}.items():
            corrected, corrections = plan(answer, self._options, self._planned)
            first = len(runs)
            runs += [] if corrected is answer else [(answer, Task.of(answer, []))]
            runs.append((corrected, Task.of(corrected, corrections)))
            places[key] = first, len(runs) - 1
        tables = self._run([answer for answer, _ in runs], tasks := [task for _, task in runs], label)
        for plain, last in places.values():
            for correction in tasks[last].corrections:
                correction.after_resamples(tables[last])
            tables[plain]["corrected"] = tables[last]["corrected"]
        found = ((answer, *places[id(answer.every_endpoint)]) for answer in answers)
        return [self._interval(answer, tables[plain], tasks[last]) for answer, plain, last in found]

    def _interval(self, answer: Answer, table: Any, task: Task) -> Interval:
        estimand = answer.estimand
        status = table["status"][:, estimand.places].max(axis=1)
        words = {each.name: reason for each in task.corrections if (reason := each.reason(estimand.places))}
        replicates = estimand.combine(table["means"])[0]
        corrected = estimand.combine(table["corrected"])[0] if words else replicates
        reasons = Counter(filter(None, table["reason"][status == Status.FAILED]))
        reason, separated = max(reasons, key=reasons.__getitem__, default=""), int(table["separated"].sum())
        return Interval(replicates, corrected, status, self._options.level, words, reason, separated)

    def _run(self, answers: Sequence[Answer], tasks: Sequence[Task], label: str) -> list[Any]:
        options = self._options
        tables = [unsolved(options.n_boot, len(answer.arms.groups)) for answer in answers]
        if not options.n_boot:
            return tables
        size = self._block_size(answers, tasks)
        blocks = [range(start, min(start + size, options.n_boot)) for start in range(0, options.n_boot, size)]
        every = list(dict.fromkeys([self._full, *(each.arms for each in answers)]))
        placed = [
            (every.index(each.arms), take_counts(each.sets), task) for each, task in zip(answers, tasks, strict=True)
        ]
        work = WorkerPayload("model", (placed, [arms.version for arms in every]))
        reasons: dict[str, str] = {}  # One copy of each, however many resamples give it.
        solved = run_each(_solve_block, blocks, [self._study, work], options, label, list(map(len, blocks)))
        with contextlib.closing(solved):
            for parts, block in zip(solved, blocks, strict=True):
                for table, part in zip(tables, parts, strict=True):
                    part["reason"][:] = [reasons.setdefault(text, text) for text in part["reason"]]
                    table[block.start : block.stop] = part
        return tables

    def _block_size(self, answers: Sequence[Answer], tasks: Sequence[Task]) -> int:
        """It must not depend on the workers: resamples of one block share arithmetic, and so their last digits."""
        recipe = self._full.fits.recipe
        size = int(np.clip(_CELLS_IN_A_BLOCK // recipe.sample.n, 8 if recipe.sample.n < 200_000 else 1, 256))
        # The slower a resample, the smaller the block, so that workers share evenly and the bar keeps moving.
        if recipe.uses_learners or any(task.one_by_one for task in tasks):
            return min(size, 2)
        is_scanned = all(
            take_blocks(each.sets) and all(own.program.is_box for own in each.endpoints) for each in answers
        )
        return size if is_scanned else min(size, 64)


def _of_times(answer: Answer, of_risks: dict[Answer, Interval]) -> Interval:
    """Each resample's change in the risk at a bound goes back through the full sample's curve (Woodruff, 1952)."""
    own = {cell: each for cell, each in answer.risks.items() if cell[0] in answer.estimand.places}
    intervals = [of_risks[risk] for risk, _ in own.values()]
    times = np.zeros((2, len(intervals[0].status), *answer.means.shape))
    for ((place, side), (risk, curve)), each in zip(own.items(), intervals, strict=True):
        changes = np.array([each.replicates, each.corrected])[..., 1 - side] - risk.means[place, 1 - side]
        times[..., place, side] = [[curve.resampled_time(curve.q - change, side) for change in row] for row in changes]
    replicates, corrected = (answer.estimand.combine(each)[0] for each in times)
    joined = functools.reduce(lambda first, second: first.against(second, np.fmax), intervals)
    return replace(joined, replicates=replicates, corrected=corrected)


def _solve_block(
    numbers: range, resampler: Resampler, work: tuple[list[tuple[int, bool, Task]], list[Any]]
) -> list[Any]:
    tasks, versions = work
    resampler.full.cache.update(versions[0][-1])
    current, arms, found = 0, resampler.block(numbers), []
    for place, is_built_in, task in tasks:
        if place != current:
            current, arms = place, resampler.full.resampled(arms.fits, versions[place])
        # Threads share whatever a user's family changes, so they take turns with it.
        with contextlib.nullcontext() if is_built_in else _users_sets:
            found.append(block_replicates(task, arms))
    return found
