"""Fit the multipliers of an endpoint's totals once without each fold of the observations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxsens.arrays import Bools, Floats, orthonormaliser
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.errors import CvxsensError
from cvxsens.intervals.corrections.interface import stream
from cvxsens.intervals.corrections.smoothed_dual import steady_multipliers
from cvxsens.intervals.corrections.totals import TOTAL, Split, split
from cvxsens.models.building import build_programs
from cvxsens.models.stacking import column_scales
from cvxsens.nuisance.folds import random_folds
from cvxsens.solve.constraints import LinearConstraints
from cvxsens.solve.objective import Objective
from cvxsens.solve.optimiser import solve
from cvxsens.solve.program import Program
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice

FOLDS = 5


class Training:
    """``values`` are to be maximised: the objective's less their ``centre``, times the endpoint's sign.

    ``is_refitted`` marks the totals whose terms change with the observations, beyond their scale and origin. ``shifts``
    has, for the lower and the upper limits and for each fold, how far its own lie from its share of the whole.
    """

    def __init__(self, endpoint: Endpoint, parts: Split, seed: int) -> None:
        program, totals, arm = endpoint.program, parts.totals, endpoint.program.arms[0]
        self._program, self._parts = program, parts
        self.folds = random_folds(arm.sample, stream(seed, 0), FOLDS)
        self.centre = float(program.objective.numerator.mean()) if program.region.fixed_total is not None else 0.0
        if program.is_fractional:
            self.centre = float((endpoint.solution.value - program.objective.constant)[0])
        self.values = endpoint.sign * (program.objective.numerator[0] - self.centre)
        self._shares = 1 - np.bincount(self.folds[arm.target.members], arm.target.weights, FOLDS) / arm.size
        self._kept = [self.folds[program.observations] != fold for fold in range(FOLDS)]
        self._restated = [_restated(endpoint, self.folds != fold, parts.cones is not None) for fold in range(FOLDS)]
        self.is_refitted = np.zeros(len(totals.keys), bool)
        in_proportion = self._shares[:, None, None] * np.array([totals.lower[0], totals.upper[0]])
        with np.errstate(invalid="ignore"):
            limits = self._own_limits()
            self._limits = np.where(np.isnan(limits), in_proportion, limits)
            self.shifts = np.nan_to_num(in_proportion - self._limits).swapaxes(0, 1)

    @property
    def spans_the_values(self) -> bool:
        terms = np.column_stack([np.ones(len(self.values)), self._parts.totals.terms])
        basis = terms @ orthonormaliser(terms)[0]
        return bool(np.std(self.values - basis @ (self.values @ basis) / len(basis)) <= 1e-6 * np.std(self.values))

    def multipliers(self, choice: SolverChoice) -> Floats:
        """One or two candidates, each with a row for each fold.

        The smoothed dual sees the box but no other constraints of the rest. Those may matter more, so beside them the
        training program's own multipliers are a candidate too.
        """
        program, (totals, cones, rest) = self._program, self._parts
        sample_weights, (low, high) = (
            program.region.sample_weights[0],
            (limit[0] for limit in program.region.combined_box),
        )
        found = np.zeros((1 if rest.region.is_box else 2, FOLDS, len(totals.keys)))
        for fold, kept in enumerate(self._kept):
            if kept.sum() > 1 and (size := program.region.size[0] * self._shares[fold]) > 0:
                linear = LinearConstraints.of(range(len(totals.keys)), totals.terms[kept], *self._limits[fold])
                found[:, fold] = steady_multipliers(
                    self.values[kept], sample_weights[kept], low[kept], high[kept], linear, cones, size
                )
                own = None if rest.region.is_box else self._own_multipliers(fold, linear, choice)
                found[-1, fold] = found[0, fold] if own is None else own
        return found

    def _own_limits(self) -> Floats:
        """The totals' limits without each fold, where they are sums over observations, as targets are; else NaN."""
        totals, limits = self._parts.totals, np.full((FOLDS, 2, len(self.is_refitted)), np.nan)
        for fold, restated in enumerate(self._restated):
            if restated is None or (part := restated.totals).keys != totals.keys:
                # Cones that lose a row with a fold are not the same cones.
                self.is_refitted |= restated is not None and self._parts.cones is not None
                return np.full_like(limits, np.nan)
            whole = totals.terms[self._kept[fold]]
            scales, inside = column_scales(part.terms, whole), (part.terms != 0) | (whole != 0)
            is_same = _are_proportional(part.terms, whole) & (scales > 0)
            limits[fold] = np.where(is_same, [part.lower[0] * scales, part.upper[0] * scales], np.nan)
            centred = (
                each - inside * each.sum(axis=0) / np.maximum(inside.sum(axis=0), 1) for each in (part.terms, whole)
            )
            self.is_refitted |= ~(is_same | _are_proportional(*centred))
        missed = np.abs(limits.sum(axis=0) - (FOLDS - 1) * np.array([totals.lower[0], totals.upper[0]]))
        allowed = 1e-3 * self._program.region.size[0] * np.sqrt(np.mean(totals.terms**2, axis=0))
        return np.where(((missed > allowed) | np.isnan(limits).any(axis=0)).any(axis=0), np.nan, limits)

    def _own_multipliers(self, fold: int, linear: LinearConstraints, choice: SolverChoice) -> Floats | None:
        """Those of the training program, if it has an optimum. It leaves out the totals in cones, which get none."""
        if (restated := self._restated[fold]) is None or not restated.totals.keys:
            return None
        rest, n_in_cones = restated.rest, 0 if self._parts.cones is None else len(self._parts.cones.offset)
        stated = [each for each in rest.region.linear if each.keys != [TOTAL]] + [
            linear.take(np.array(linear.keys) >= n_in_cones)
        ]
        objective = Objective(self.values[None, self._kept[fold]])
        region = replace(rest.region, linear=[each for each in stated if each.keys])
        found = solve(Program(region, objective), 1, choice)
        by_key = found.multipliers(0) if found.outcome is Status.OPTIMAL else None
        return (
            None if by_key is None else np.array([by_key[key].values[0] if key in by_key else 0 for key in linear.keys])
        )


def _are_proportional(terms: Floats, other: Floats) -> Bools:
    return np.linalg.norm(terms * column_scales(terms, other) - other, axis=0) <= 1e-6 * np.linalg.norm(other, axis=0)


def _restated(endpoint: Endpoint, kept: Bools, with_cones: bool) -> Split | None:
    """The endpoint's program as if the observations that are kept were the whole study."""
    arms = [(replace(arm.among(kept)[1], is_full_sample=False), side) for arm, side in endpoint.stated]
    if not all(len(arm) and arm.size for arm, _ in arms):
        return None
    try:
        programs = build_programs(list(endpoint.program.sets.values()), arms)
    except CvxsensError:  # A set need not make sense on a part of the observations.
        return None
    return next((split(each, with_cones) for each in programs if each.places == endpoint.program.places), None)
