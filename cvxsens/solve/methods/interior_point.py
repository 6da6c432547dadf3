"""The method for many sparse linear constraints, and for ellipsoids: Mehrotra's interior-point method.

It is several times faster than a general conic solver because its linear systems have a structure (see `newton`), and
a ratio needs no Charnes–Cooper transformation. It proves nothing: an answer faces the same certificate as any other,
and an empty or unbounded set is left to the general method.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.solve.constraints import Columns
from cvxsens.solve.cuts import Cuts
from cvxsens.solve.methods.interface import Method
from cvxsens.solve.methods.newton import FactoredSystem
from cvxsens.solve.methods.smooth_constraints import SmoothConstraints
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.conic import ConicOptimum
from cvxsens.solve.proofs.interface import Proof
from cvxsens.solve.scaled import ScaledProgram

MOST_STEPS = 60
_TOLERANCE = 1e-9
_EQUATION_STIFFNESS = 1e9
"""An equation is a constraint whose multiplier moves this much for a unit of violation."""
_CAP = 1e3
"""Where nothing else limits the weights, their total is held below this many times its typical size."""


class InteriorPoint(Method):
    def accepts(self, program: Program) -> bool:
        region = self.region
        return region.batch == 1 and bool(region.conic) and not region.lazy and self._constraints is not None

    @cached_property
    def _constraints(self) -> SmoothConstraints | None:
        """None if the box has no interior, or the constraints lack the structure."""
        scaled = self.workspace.scaled
        if not scaled.step.all():
            return None
        try:
            with np.errstate(all="ignore"):
                return SmoothConstraints(_capped_form(scaled), n_auxiliary=len(scaled.sizes))
        except np.linalg.LinAlgError:
            return None

    def proofs(self, program: Program, sign: int) -> Iterator[Proof]:
        """There is none if the iteration breaks down."""
        constraints = self._constraints
        assert constraints is not None
        scaled = self.workspace.scaled
        try:
            with np.errstate(all="ignore"):
                optimum = _Mehrotra(scaled, constraints).maximise(_Objective(scaled, program, sign))
                multipliers = constraints.conic_multipliers(optimum.z, optimum.y)
        except np.linalg.LinAlgError:
            return
        multipliers = multipliers[: len(scaled.form.offset)]  # The cap is no constraint of the program.
        # If the optimal weights could grow for ever, the iteration would have taken them towards the cap.
        is_bounded = scaled.per_x @ optimum.z[: len(scaled.moving)] < _CAP * scaled.n / 10
        if is_bounded and np.abs(multipliers).sum() < 1e100:
            name = "banded interior point" if constraints.system.bandwidth else "diagonal interior point"
            yield ConicOptimum(name, Cuts((), scaled), optimum.z, multipliers)


def _capped_form(scaled: ScaledProgram) -> ConicForm:
    if not scaled.is_open_ended:
        return scaled.form
    total = sparse.csr_array(scaled.per_x[None])
    cap = ConicForm(total, np.array([_CAP * scaled.n]), [Cones("linear", 1)])
    return ConicForm.stacked([scaled.form, cap], scaled.width)


class _Objective:
    """A ratio of two affine functions of ``z``, or just its numerator."""

    def __init__(self, scaled: ScaledProgram, program: Program, sign: int) -> None:
        numerator = scaled.gradient(program, sign)
        denominator = program.standardised.reference
        self._slopes = np.array([scaled.cost(numerator), scaled.cost(denominator)])
        self._constants = np.array([numerator, denominator]) @ scaled.base
        self._is_fractional = program.is_fractional

    def gradient(self, z: Floats) -> Floats:
        """For a ratio, that of Dinkelbach's linear objective at ``z``. Near the optimum it barely changes."""
        of_numerator, of_denominator = self._slopes
        if not self._is_fractional:
            return of_numerator
        numerator, denominator = self._constants + self._slopes @ z
        return of_numerator - numerator / denominator * of_denominator


@dataclass(eq=False)
class _Iterate:
    """The variables, the constraints' multipliers, and a positive slack and dual value for every inequality."""

    z: Floats
    y: Floats
    slacks: Floats
    duals: Floats


@dataclass(eq=False)
class _Step:
    """A change in each part of an iterate, and how much of it the primal and the dual parts can take."""

    z: Floats
    y: Floats
    slacks: Floats
    duals: Floats
    primal_length: float
    dual_length: float


@dataclass(eq=False)
class _Newton:
    """The Newton system at one iterate, which the predictor and the corrector share."""

    factored: FactoredSystem
    barrier_hessian: Floats
    """It is ``duals / slacks``."""
    stiffness: Floats
    """How much each constraint's multiplier moves for a unit of violation."""


class _Mehrotra:
    """Maximises over ``0 <= x <= range`` and the smooth constraints, from a start that need not meet the latter.

    Each step is Newton's, on the conditions that the constraints hold, that their multipliers balance the objective's
    gradient, and that ``slacks * duals = targets``. The predictor has targets of zero. How far it gets sets the
    corrector's targets, and only the corrector is taken.
    """

    def __init__(self, scaled: ScaledProgram, constraints: SmoothConstraints) -> None:
        self._scaled = scaled
        self._constraints = constraints
        self._least_total = scaled.base.sum()  # That of the combined weights, each at its lower limit.
        n_moving = len(scaled.moving)
        limited = np.flatnonzero(np.isfinite(scaled.range))
        # Places in z: the weights, and those of them that have an upper limit.
        self._weight_places = slice(n_moving)
        self._limited_places: Columns = self._weight_places if len(limited) == n_moving else limited
        # Places among the slacks and duals: the lower limits, the upper limits, and the constraints' inequalities.
        self._lower_places = slice(n_moving)
        self._upper_places = slice(n_moving, n_moving + len(limited))
        self._general_places = slice(n_moving + len(limited), None)

    def maximise(self, objective: _Objective) -> _Iterate:
        inequalities = self._constraints.inequalities
        iterate = self._start()
        for _ in range(MOST_STEPS):
            gradient = objective.gradient(iterate.z)
            residuals = self._constraints.linearise_at(iterate.z)
            residuals[inequalities] += iterate.slacks[self._general_places]
            iterate.y[inequalities] = iterate.duals[self._general_places]
            gap = float(iterate.slacks @ iterate.duals)
            if self._is_finished(iterate, gradient, residuals, gap):
                break
            newton = self._newton_system(iterate)
            predictor = self._step(iterate, newton, gradient, residuals, dual_shortfall=-iterate.duals)
            corrector = self._corrector(iterate, newton, gradient, residuals, predictor, gap)
            self._advance(iterate, corrector)
        return iterate

    def _start(self) -> _Iterate:
        scaled = self._scaled
        constraints = self._constraints
        x = np.minimum(scaled.range / 2, 1.0)
        z = np.concatenate([x, np.zeros(len(scaled.sizes))])
        below_upper = (scaled.range - x)[self._limited_places]
        general_slacks = np.maximum(-constraints.linearise_at(z)[constraints.inequalities], 1.0)
        slacks = np.concatenate([x, below_upper, general_slacks])
        return _Iterate(z, np.zeros(constraints.n_rows), slacks, duals=0.5 / slacks)

    def _is_finished(self, iterate: _Iterate, gradient: Floats, residuals: Floats, gap: float) -> bool:
        """Whether the error is small beside the total weight. An error of NaN ends the iteration too."""
        total = self._least_total + self._scaled.per_x @ iterate.z[self._weight_places]
        allowed = _TOLERANCE * total
        if gap > allowed:
            return False
        reduced_costs = gradient - self._constraints.system.transposed_times(iterate.y)
        # Only the auxiliary variables have no box.
        of_auxiliaries = reduced_costs[self._weight_places.stop :]
        dual_error = np.abs(of_auxiliaries).sum()
        primal_error = np.abs(residuals) @ (1 + np.abs(iterate.y))
        return not gap + primal_error + dual_error > allowed

    def _newton_system(self, iterate: _Iterate) -> _Newton:
        constraints = self._constraints
        barrier_hessian = iterate.duals / iterate.slacks
        of_quadratics = iterate.y[constraints.quadratics]

        diagonal = of_quadratics @ constraints.ellipsoids.squares + 1e-12
        diagonal[self._weight_places] += barrier_hessian[self._lower_places]
        diagonal[self._limited_places] += barrier_hessian[self._upper_places]

        stiffness = np.empty(constraints.n_rows)
        stiffness[constraints.equations] = _EQUATION_STIFFNESS
        stiffness[constraints.inequalities] = barrier_hessian[self._general_places]
        stiffness[constraints.coupled] = of_quadratics @ constraints.coupled_shares
        return _Newton(constraints.system.factored(diagonal, stiffness, iterate.y), barrier_hessian, stiffness)

    def _step(
        self, iterate: _Iterate, newton: _Newton, dual_side: Floats, residuals: Floats, dual_shortfall: Floats
    ) -> _Step:
        """Newton's step, where ``dual_shortfall`` is ``targets / slacks - duals``."""
        inequalities = self._constraints.inequalities
        shortfall = dual_shortfall[self._general_places]
        hessian = newton.barrier_hessian[self._general_places]
        primal_side = -residuals
        primal_side[inequalities] -= shortfall / hessian
        dz, dy = newton.factored.solve(dual_side, primal_side)

        d_general = (shortfall - dy[inequalities]) / hessian
        d_slacks = np.concatenate([dz[self._weight_places], -dz[self._limited_places], d_general])
        d_duals = dual_shortfall - newton.barrier_hessian * d_slacks
        primal_length = _longest_step(iterate.slacks, d_slacks)
        dual_length = _longest_step(iterate.duals, d_duals)
        return _Step(dz, dy, d_slacks, d_duals, primal_length, dual_length)

    def _corrector(
        self, iterate: _Iterate, newton: _Newton, gradient: Floats, residuals: Floats, predictor: _Step, gap: float
    ) -> _Step:
        """The step towards the central path, which also allows for the second-order terms that the predictor shows."""
        constraints = self._constraints
        target_duals = _mehrotra_targets(iterate, predictor, gap) / iterate.slacks
        dual_side = gradient.copy()
        dual_side[self._weight_places] += target_duals[self._lower_places]
        dual_side[self._limited_places] -= target_duals[self._upper_places]
        if constraints.has_ellipsoids:
            d_coupled = predictor.y[constraints.coupled] / newton.stiffness[constraints.coupled]
            curvature = constraints.ellipsoids.squares @ predictor.z**2 + constraints.coupled_shares @ d_coupled**2
            residuals[constraints.quadratics] += predictor.primal_length**2 / 2 * curvature
        return self._step(iterate, newton, dual_side, residuals, dual_shortfall=target_duals - iterate.duals)

    def _advance(self, iterate: _Iterate, step: _Step) -> None:
        equations = self._constraints.equations
        iterate.z += step.primal_length * step.z
        iterate.slacks += step.primal_length * step.slacks
        iterate.duals += step.dual_length * step.duals
        iterate.y[equations] += step.dual_length * step.y[equations]


def _mehrotra_targets(iterate: _Iterate, predictor: _Step, gap: float) -> Floats:
    """What each slack times its dual value should become: the smaller, the further the predictor closed the gap."""
    slacks = iterate.slacks + predictor.primal_length * predictor.slacks
    duals = iterate.duals + predictor.dual_length * predictor.duals
    centring = (slacks @ duals / gap) ** 3
    # The second-order terms are damped where the predictor was short, or they would overshoot.
    damping = min(predictor.primal_length, predictor.dual_length) ** 0.5
    return centring * gap / len(slacks) - damping * predictor.slacks * predictor.duals


def _longest_step(values: Floats, changes: Floats) -> float:
    """At most a whole step, and short of where any value would reach zero."""
    return -0.999 / min((changes / values).min(), -0.999)
