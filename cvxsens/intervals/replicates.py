"""Every arm's bounds in every resample of a block. Whatever goes wrong in a resample is recorded, not raised."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arrays import Floats, Ints
from cvxsens.data.draws import Group
from cvxsens.endpoints.answer import Answer
from cvxsens.endpoints.band import band_endpoints
from cvxsens.endpoints.endpoint import Endpoint, SidedArms, bounds_of_arms, by_arm, solve_endpoints
from cvxsens.errors import CvxsensError
from cvxsens.intervals.corrections.interface import Correction
from cvxsens.models.base import ConstraintSet
from cvxsens.models.building import ArmsProgram, Purpose, build_programs
from cvxsens.models.scoped import ScopedSet, scoped_sets, stated_together, take_blocks, take_counts
from cvxsens.models.stacking import UnstackableError, stacked
from cvxsens.solve.dispatch import suits_a_batch
from cvxsens.solve.program import Status
from cvxsens.solve.solvers import MismatchError, SolverChoice


class Task(NamedTuple):
    """What a worker needs of an `Answer` to resample it. ``one_by_one`` has the places of arms that suit no batch."""

    make: Callable[[], ConstraintSet]
    estimand: Estimand
    choice: SolverChoice
    corrections: Sequence[Correction]
    places: list[int]
    one_by_one: set[int]

    @classmethod
    def of(cls, answer: Answer, corrections: Sequence[Correction]) -> Task:
        places = sorted({arm.place for each in answer.every_endpoint for arm, _ in each.stated})
        is_searched = answer.estimand.effect != "difference"
        one_by_one = {
            place
            for program in (each.program for each in answer.endpoints)
            if answer.choice.name or (is_searched and len(program.arms) > 1) or not suits_a_batch(program)
            for place in program.places
        }
        return cls(answer.make, answer.estimand, answer.choice, corrections, places, one_by_one)


def unsolved(n_resamples: int, n_arms: int) -> Any:
    """A table with a record for each resample.

    It has each arm's lower and upper ``means``, the same once ``corrected``, and each arm's ``status``. ``reason`` says
    why a resample failed, and ``separated`` that its propensity model was taken at its limit.
    """
    fields = [("means", float, (n_arms, 2)), ("corrected", float, (n_arms, 2)), ("status", np.int8, (n_arms,))]
    table = np.zeros(n_resamples, [*fields, ("reason", object), ("separated", bool)])
    table["means"], table["corrected"], table["status"], table["reason"] = np.nan, np.nan, Status.FAILED, ""
    return table


def block_replicates(task: Task, arms: Arms) -> Any:
    """The table of `unsolved`, filled in. The resamples are solved at once where they can be, and the rest alone."""
    table, lost = unsolved(len(arms), len(arms.groups)), arms.fits.draws.lost
    for sets, groups in stated_together(scoped_sets(task.make()), arms.sample, [arms.groups[at] for at in task.places]):
        places = [arms.groups.index(group) for group in groups]
        if task.one_by_one.isdisjoint(places):
            # Alone, each resample will show what is wrong with it.
            with contextlib.suppress(CvxsensError, UnstackableError), np.errstate():
                np.setbufsize(256)  # NumPy then broadcasts a column without copying it. Leaving errstate undoes this.
                build = build_programs if take_blocks(sets) else partial(_build_stacked, arms)
                endpoints = band_endpoints(sets, arms, groups[0]) or solve_endpoints(
                    sets, [arms.block(group) for group in groups], task.estimand, task.choice, build
                )
                _enter(table, task, arms, slice(None), endpoints)
        for b in np.flatnonzero(table["status"][:, places[0]] == Status.FAILED).tolist():
            try:
                if b not in lost:
                    endpoints = solve_endpoints(sets, _resample(arms, sets, groups, b), task.estimand, task.choice)
                    _enter(table, task, arms, slice(b, b + 1), endpoints)
            except MismatchError:
                raise
            except CvxsensError as error:
                table["reason"][b] = str(error)
    table["reason"][list(lost)] = list(lost.values())
    return table


def _resample(arms: Arms, sets: Sequence[ScopedSet], groups: Sequence[Group], b: int) -> list[Any]:
    return [arms.one(group, b, repeat=not take_counts(sets)) for group in groups]


def _build_stacked(arms: Arms, sets: Sequence[ScopedSet], blocks: SidedArms, _: Purpose) -> list[ArmsProgram]:
    """A user's set is stated for each resample apart."""
    groups, sides = [block.group for block, _ in blocks], [side for _, side in blocks]
    each = [
        build_programs(sets, list(zip(_resample(arms, sets, groups, b), sides, strict=True))) for b in range(len(arms))
    ]
    if len(set(map(len, each))) > 1:
        raise UnstackableError
    return [stacked([block for block, _ in blocks], programs) for programs in zip(*each, strict=True)]


def _corrected(endpoint: Endpoint, task: Task, numbers: Ints) -> Floats:
    found = (each.in_resamples(endpoint, numbers, task.choice) for each in task.corrections)
    return next((means for means in found if means is not None), endpoint.means)


def _enter(table: Any, task: Task, arms: Arms, which: slice, endpoints: Sequence[Endpoint]) -> None:
    stated, numbers = [arm for arm, _ in endpoints[0].stated], np.array(arms.fits.draws.numbers)[which]
    means, status = bounds_of_arms(endpoints, len(arms.groups))
    corrected = by_arm(endpoints, [_corrected(each, task, numbers) for each in endpoints], len(arms.groups))
    corrected = corrected if task.corrections else means
    # The block holds stand-ins for the resamples that could not be drawn or fitted.
    has_stand_in = np.zeros(len(arms), bool)
    has_stand_in[[*arms.fits.draws.lost, *(b for arm in stated for b in arm.failures)]] = True
    if any("nominal" in each.program.reads for each in endpoints):
        has_stand_in[list(arms.fits.nominal.failures)] = True
        table["separated"][list(arms.fits.nominal.separated - set(arms.fits.nominal.failures))] = True
    # Where the weights are unbounded, the supremum is the bound.
    status = np.where(has_stand_in[which], Status.FAILED, np.where(status == Status.UNBOUNDED, Status.OPTIMAL, status))
    places, kept = [arm.place for arm in stated], np.where(has_stand_in[which], np.nan, 1.0)[:, None, None]
    table["means"][which, places], table["corrected"][which, places] = (
        kept * means[:, places],
        kept * corrected[:, places],
    )
    table["status"][which, places] = status[:, None]
    for solution in (each.solution for each in endpoints if which.stop and each.solution.outcome is Status.FAILED):
        table["reason"][which] = f"{solution.method} failed: {solution.message}."
