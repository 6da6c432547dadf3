"""The five questions that the general method puts to a conic solver, each as one conic form and a cost to minimise.

The variables are those of the `ScaledProgram`, ``z``, and then the scale ``t`` or a relaxation if the goal has one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.solve.methods.homogenise import Affine, charnes_cooper, directions, last_variable_at_least
from cvxsens.solve.scaled import ScaledProgram


class Goal(ABC):
    """``constraints`` are the scaled program's and any cuts. ``denominator`` has a term for each combined weight."""

    seeks_the_optimum: ClassVar[bool] = False
    is_relaxed: ClassVar[bool] = False

    def __init__(self, scaled: ScaledProgram, constraints: ConicForm, denominator: Floats) -> None:
        self.scaled = scaled
        self.constraints = constraints
        form = self.stated(_box_of(scaled), _in_scaled_variables(denominator, scaled))
        self.form = ConicForm(form.matrix.tocsc(), form.offset, form.cones)

    @abstractmethod
    def stated(self, box: ConicForm, denominator: Affine) -> ConicForm:
        """The conic form, whose last rows are those of the constraints."""

    def cost(self, gradient: Floats) -> Floats:
        """What a solver is to minimise, so that ``gradient @ combined`` is greatest."""
        return -self.scaled.cost(gradient)

    def scale(self, point: Floats) -> float:
        """The ``t`` by which a solver's point has multiplied ``z``."""
        return 1.0

    def variables(self, point: Floats) -> Floats:
        """``t * z``."""
        return point[: self.scaled.width]

    def multipliers(self, duals: Floats) -> Floats:
        """From a solver's multipliers to those of the constraints."""
        return duals[len(duals) - len(self.constraints.offset) :]

    def violation(self, point: Floats) -> float:
        """The worst violation of the form, relative to the largest weight."""
        largest_weight = point[: len(self.scaled.moving)].max()
        return float(self.form.distances(point).max() / max(largest_weight, 1.0))


class GreatestSum(Goal):
    """The optimum of a linear objective, which needs no transformation."""

    seeks_the_optimum = True

    def stated(self, box: ConicForm, denominator: Affine) -> ConicForm:
        return ConicForm.stacked([box, self.constraints], self.scaled.width)


class GreatestRatio(Goal):
    """The optimum of a ratio. The denominator is set to the number of weights, so that ``x`` and ``t`` stay near 1."""

    seeks_the_optimum = True

    def stated(self, box: ConicForm, denominator: Affine) -> ConicForm:
        return charnes_cooper(box, self.constraints, denominator, total=self.scaled.n)

    def cost(self, gradient: Floats) -> Floats:
        return -_in_scaled_variables(gradient, self.scaled).homogenised

    def scale(self, point: Floats) -> float:
        return float(point[-1])


class BestDirection(Goal):
    """The best direction in which the weights can grow for ever."""

    def stated(self, box: ConicForm, denominator: Affine) -> ConicForm:
        return directions(box, self.constraints, denominator, total=self.scaled.n)

    def scale(self, point: Floats) -> float:
        return 0.0


class _LeastRelaxation(Goal):
    """The last variable moves some cones outwards, and is to be as small as it can be."""

    is_relaxed = True

    def cost(self, gradient: Floats) -> Floats:
        return np.append(np.zeros(self.scaled.width), 1.0)


class AnyMember(_LeastRelaxation):
    """The least relaxation of all the constraints that lets any weights in. It is 0 unless the set is empty."""

    def stated(self, box: ConicForm, denominator: Affine) -> ConicForm:
        # An equation is relaxed both ways, as two inequalities. The second ones follow all the constraints.
        constraints = self.constraints
        is_equation = constraints.rows_of("zero")
        opened = [cones if cones.curved else Cones("linear", cones.count) for cones in constraints.cones]
        mirrored = [Cones("linear", int(is_equation.sum()))]
        one_way = ConicForm(constraints.matrix, constraints.offset, opened)
        other_way = ConicForm(-constraints.matrix[is_equation], -constraints.offset[is_equation], mirrored)
        both_ways = ConicForm.stacked([one_way, other_way], self.scaled.width)
        return _relaxed(box, both_ways, [cones.inward() for cones in both_ways.cones], least=0.0)

    def multipliers(self, duals: Floats) -> Floats:
        is_equation = self.constraints.rows_of("zero")
        earlier, of_mirrored = np.split(duals, [len(duals) - is_equation.sum()])
        multipliers = super().multipliers(earlier).copy()
        multipliers[is_equation] -= of_mirrored
        return multipliers


class AnyInterior(_LeastRelaxation):
    """The least relaxation of the curved cones alone. It is negative if the set has an interior."""

    def stated(self, box: ConicForm, denominator: Affine) -> ConicForm:
        moves = [cones.inward() if cones.curved else np.zeros(cones.count) for cones in self.constraints.cones]
        return _relaxed(box, self.constraints, moves, least=-1.0)


def _relaxed(box: ConicForm, constraints: ConicForm, moves: list[Floats], least: float) -> ConicForm:
    """``b - A z + s * move in K``, for a further variable ``s >= least``. The box is not relaxed."""
    column = sparse.csr_array(np.concatenate([np.zeros(0), *moves])[:, None])
    matrix = sparse.hstack([constraints.matrix, -column], format="csr")
    width = matrix.shape[1]
    relaxed = ConicForm(matrix, constraints.offset, constraints.cones)
    return ConicForm.stacked([box, last_variable_at_least(least, width), relaxed], width)


def _box_of(scaled: ScaledProgram) -> ConicForm:
    """``0 <= x``, and then ``x <= range`` where that is finite."""
    n_moving = len(scaled.moving)
    limited = np.flatnonzero(np.isfinite(scaled.range))
    signs = np.concatenate([-np.ones(n_moving), np.ones(len(limited))])
    columns = np.concatenate([np.arange(n_moving), limited])
    matrix = sparse.csr_array((signs, columns, np.arange(len(signs) + 1)), shape=(len(signs), scaled.width))
    limits = np.concatenate([np.zeros(n_moving), scaled.range[limited]])
    return ConicForm(matrix, limits, [Cones("linear", len(signs))])


def _in_scaled_variables(terms: Floats, scaled: ScaledProgram) -> Affine:
    """``terms @ combined`` as a function of ``z``."""
    return Affine(scaled.cost(terms), float(terms @ scaled.base))
