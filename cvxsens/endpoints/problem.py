"""A program of some arms, with what all its solves share. Once each arm's total is fixed, a sum of means is linear."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arrays import Floats
from cvxsens.errors import ModelError
from cvxsens.models.arms_program import ArmsProgram
from cvxsens.models.scoped import ScopedSet
from cvxsens.solve.objective import Objective
from cvxsens.solve.optimiser import Optimiser
from cvxsens.solve.solvers import SolverChoice


class Problem:
    def __init__(self, program: ArmsProgram, choice: SolverChoice) -> None:
        self.program = program
        self.optimiser = Optimiser(program.region, choice)

    def with_sum_of_means(self, slopes: Floats) -> ArmsProgram:
        """The program whose objective is the sum of its arms' means, each times its slope."""
        program = self.program
        if len(program.arms) == 1:
            mean = program.mean
            (slope,) = slopes
            return program.with_objective(
                replace(mean, numerator=slope * mean.numerator, constant=slope * mean.constant)
            )
        region = program.region
        numerator = np.zeros((region.batch, region.n))
        constant = np.zeros(region.batch)
        for arm, total, slope in zip(program.arms, self._totals, slopes, strict=True):
            centre = self._centre(arm)
            numerator[:, program.columns[arm.place]] = (arm.values - centre) * (slope * region.size / total)[:, None]
            constant += slope * (arm.augmentation + centre)
        return program.with_objective(Objective(numerator, divisor=region.size, constant=constant))

    @property
    def _joint_set(self) -> ScopedSet:
        return next(scoped for scoped in self.program.sets.values() if scoped.is_joint)

    def _centre(self, arm: ArmData) -> float:
        """A stabilised mean is summed about the full sample's centre, so that every resample has the same numerator."""
        if not arm.stabilized:
            return 0.0
        return self._joint_set.held_fixed.centres.setdefault(arm.place, float(arm.values.mean()))

    @cached_property
    def _totals(self) -> list[Floats]:
        """What each arm's sum is divided by."""
        if not self.program.arms[0].measure.is_linear:
            raise ModelError(
                f"{self._joint_set.name} ties the arms together, and a difference of two quantiles is not linear in "
                "the weights, so no convex program bounds it. Leave the joint set out, or bound a mean."
            )
        return [self._fixed_total(arm) if arm.stabilized else arm.size for arm in self.program.arms]

    def _fixed_total(self, arm: ArmData) -> Floats:
        members = np.zeros(self.program.region.n)
        members[self.program.columns[arm.place]] = 1.0
        by_equations = self.program.region.fixed_value(members)
        if by_equations is not None:
            return by_equations
        total = self.program.with_objective(Objective(members[None]))
        least = self.optimiser.solve(total, -1).value
        most = self.optimiser.solve(total, 1).value
        if np.any(most - least > 1e-6 * least):
            raise ModelError(
                f"{self._joint_set.name} ties the arms together, which needs each arm's total weight to be fixed, "
                f"and in {arm.group.label} it is free. Add & EstimatingEquations('1'), or build the study with "
                "stabilized=False."
            )
        # Where there is no answer, the program itself will fail in the same way.
        return np.where(np.isnan(least + most), arm.size, (least + most) / 2)
