"""The method for many sparse linear constraints, and for ellipsoids: Mehrotra's interior-point method.

It is several times faster than a general conic solver because its linear systems have a structure (see `newton`), and
a ratio needs no Charnes–Cooper transformation. It proves nothing: an answer faces the same certificate as any other,
and an empty or unbounded set is left to the general method.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.solve.cuts import Cuts
from cvxsens.solve.methods.interface import Method
from cvxsens.solve.methods.newton import SHORT, WIDEST_BORDER, NewtonSystem
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.conic import ConicOptimum
from cvxsens.solve.proofs.interface import Proof
from cvxsens.solve.scaled import ScaledProgram

_MOST_STEPS = 60
_TOLERANCE = 1e-9
_EQUATION_WEIGHT = 1e9
"""An equation is a constraint whose multiplier moves this much for a unit of violation."""
_CAP = 1e3
"""Where nothing else limits the weights, their total is held below this many times its typical size."""


class InteriorPoint(Method):
    def accepts(self, program: Program) -> bool:
        region = self.region
        return region.batch == 1 and bool(region.conic) and not region.lazy and self._iteration is not None

    @cached_property
    def _iteration(self) -> _InteriorPoint | None:
        """None if the constraints lack the structure."""
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            return _InteriorPoint(self.workspace.scaled)
        return None

    def proofs(self, program: Program, sign: int) -> Iterator[Proof]:
        """There is none if the iteration breaks down."""
        assert self._iteration is not None
        scaled = self.workspace.scaled
        try:
            with np.errstate(all="ignore"):
                z, multipliers = self._iteration.iterate(scaled, program, sign)
        except np.linalg.LinAlgError:
            return
        # If the optimal weights could grow for ever, the iteration would have taken them towards the cap.
        is_bounded = scaled.per_x @ z[: len(scaled.per_x)] < _CAP * scaled.n / 10
        if is_bounded and np.abs(multipliers).sum() < 1e100:
            name = "banded interior point" if self._iteration.system.bandwidth else "diagonal interior point"
            yield ConicOptimum(name, Cuts((), scaled), z, multipliers)


class _InteriorPoint:
    """An ellipsoid ``norm(u) <= radius``, where ``u`` are some rows' slacks, is ``(u @ u - radius**2) / 2 <= 0``.

    Its gradient is one more row of the Newton system. Those of its own rows that hold one variable are a sum of
    ``squares * (z - centres) ** 2``. The others, its *inner* rows, stay in the system, where they add its curvature.
    """

    def __init__(self, scaled: ScaledProgram) -> None:
        form, width = scaled.form, scaled.width
        if scaled.is_open_ended:
            cap = ConicForm(sparse.csr_array(scaled.per_x[None]), np.array([_CAP * scaled.n]), [Cones("linear", 1)])
            form = ConicForm.stacked([form, cap], width)
        curved, is_zero, is_linear = map(form.rows_of, ("second-order", "zero", "linear"))
        self._form, self._heads = form, form.first_rows[curved[form.first_rows]]
        matrix, lengths, k = form.matrix, np.diff(form.matrix.indptr), len(self._heads)
        has_other_cones = not np.all(curved | is_zero | is_linear) or lengths[self._heads].any()
        if has_other_cones or k + np.sum(lengths > SHORT) > WIDEST_BORDER or not scaled.step.all():
            raise np.linalg.LinAlgError
        # In these units the entries of an ellipsoid's gradient are of order 1, like those of a dense constraint.
        self._members = form.cone_of_row == form.cone_of_row[self._heads, None]
        owners, radii = np.repeat(np.arange(len(lengths)), lengths), form.offset[self._heads]
        self._units = np.sqrt(self._members @ np.bincount(owners, matrix.data**2, len(lengths))) * radii / width
        self._members[:, self._heads] = False
        shares, single = self._members / self._units[:, None], np.flatnonzero(curved & (lengths == 1))
        entries, columns = matrix.data[matrix.indptr[single]], matrix.indices[matrix.indptr[single]]
        self._squares, moments = (
            np.reshape([np.bincount(columns, each * entries * other, width) for each in shares[:, single]], (k, width))
            for other in (entries, form.offset[single])
        )
        self._centres = moments / np.maximum(self._squares, 1e-300)
        constants = shares @ (form.offset**2 * (lengths < 2)) - np.sum(moments * self._centres, axis=1)
        self._limits = (radii**2 / self._units - constants) / 2

        # In this order the inequalities are one slice, which ends with the ellipsoids' gradients.
        is_short, is_other = lengths <= SHORT, is_zero | (curved & (lengths > 1))
        kinds = is_short & is_other, is_short & is_linear, ~is_short & is_linear, ~is_short & is_other
        first, short, long, last = map(np.flatnonzero, kinds)
        self._rows = rows = np.concatenate([first, short, long, self._heads, last])
        n_short, stop = len(first) + len(short), len(rows) - len(last)
        self.system = NewtonSystem(matrix[rows[:n_short]], matrix[rows[n_short:]].toarray(), len(scaled.sizes))
        self._gradients = self.system.long[len(long) : len(long) + k]
        self._inequalities, self._ellipsoids = slice(len(first), stop), slice(stop - k, stop)
        self._equations, self._inner = np.flatnonzero(is_zero[rows]), np.flatnonzero((is_other & curved)[rows])
        self._offset, self._shares = form.offset[rows], shares[:, rows[self._inner]]

    def iterate(self, scaled: ScaledProgram, program: Program, sign: int) -> tuple[Floats, Floats]:
        """The optimal ``z``, and the multipliers of the scaled program's conic form."""
        system, inequalities, inner = self.system, self._inequalities, self._inner
        m, limited = len(scaled.moving), np.flatnonzero(np.isfinite(scaled.range))
        below, above, others = slice(m), slice(m, m + len(limited)), slice(m + len(limited), None)
        upper = slice(m) if len(limited) == m else limited
        z, y, weights = np.zeros(scaled.width), np.zeros(len(self._offset)), np.zeros(len(self._offset))
        z[:m], weights[self._equations] = np.minimum(scaled.range / 2, 1.0), _EQUATION_WEIGHT
        # Each slack has a dual value: first of the lower limits, then of the upper, then of the other inequalities.
        start = np.maximum(-self._residuals(z)[inequalities], 1.0)
        slacks = np.concatenate([z[:m], (scaled.range - z[:m])[upper], start])
        duals, moves = 0.5 / slacks, np.empty(len(slacks))
        gradient, reference = scaled.gradient(program, sign), program.standardised.reference
        # The objective is a ratio of two affine functions of z, or just its numerator.
        slopes = np.array([scaled.cost(gradient), scaled.cost(reference)])
        constants, cost = np.array([gradient, reference]) @ scaled.base, slopes[0]
        floor, is_fractional = scaled.base.sum(), program.is_fractional
        for _ in range(_MOST_STEPS):
            if is_fractional:  # Dinkelbach's level is renewed at every step: near the optimum it barely changes.
                cost = slopes[0] - np.divide(*(constants + slopes @ z)) * slopes[1]
            missed, y[inequalities], gap = self._residuals(z), duals[others], slacks @ duals
            missed[inequalities] += slacks[others]
            if not gap > (allowed := _TOLERANCE * (floor + scaled.per_x @ z[:m])):
                unbalanced = np.abs(cost - system.transposed_times(y))[m:].sum()
                if not gap + np.abs(missed) @ (1 + np.abs(y)) + unbalanced > allowed:
                    break
            hessian, diagonal = duals / slacks, y[self._ellipsoids] @ self._squares + 1e-12
            diagonal[:m] += hessian[below]
            diagonal[upper] += hessian[above]
            weights[inequalities], weights[inner] = hessian[others], y[self._ellipsoids] @ self._shares
            solve, first, aims = system.factored(diagonal, weights, y), cost, np.zeros(len(slacks))
            for is_corrector in (False, True):
                second, shortfall = -missed, aims - duals
                second[inequalities] -= shortfall[others] / hessian[others]
                dz, dy = solve(first, second)
                moves[below], moves[above] = dz[:m], -dz[upper]
                moves[others] = (shortfall[others] - dy[inequalities]) / hessian[others]
                rises = shortfall - hessian * moves
                primal, dual = _longest_step(slacks, moves), _longest_step(duals, rises)
                if not is_corrector:
                    # The second-order terms are damped where the first step was short, or they would overshoot.
                    reached, damping = (slacks + primal * moves) @ (duals + dual * rises), min(primal, dual) ** 0.5
                    aims = ((reached / gap) ** 3 * gap / len(slacks) - damping * moves * rises) / slacks
                    first = cost.copy()
                    first[:m] += aims[below]
                    first[upper] -= aims[above]
                    if len(self._heads):
                        bends = self._squares @ (dz * dz) + self._shares @ (dy[inner] / weights[inner]) ** 2
                        missed[self._ellipsoids] += primal**2 / 2 * bends
            z += primal * dz
            slacks += primal * moves
            duals += dual * rises
            y[self._equations] += dual * dy[self._equations]
        form, multipliers = self._form, np.zeros(len(self._form.offset))
        multipliers[self._rows] = y
        of_members = (y[self._ellipsoids] / self._units)[:, None] * self._members * (form.matrix @ z - form.offset)
        multipliers += of_members.sum(axis=0)
        multipliers[self._heads] = np.linalg.norm(of_members, axis=1)
        return z, multipliers[: len(scaled.form.offset)]

    def _residuals(self, z: Floats) -> Floats:
        """Each constraint's left side minus its right. This renews the ellipsoids' gradients."""
        missed = self.system.times(z) - self._offset
        if len(self._heads):
            inner, apart = missed[self._inner], z - self._centres
            self._gradients[:], missed[self._inner] = self._squares * apart, 0.0
            squares = np.einsum("kn,kn->k", self._gradients, apart) + self._shares @ inner**2
            missed[self._ellipsoids] = squares / 2 - self._limits
            for place in np.flatnonzero(self._shares.any(axis=1)) if len(inner) else ():
                own: Any = np.bincount(self._inner, self._shares[place] * inner, len(missed))
                self._gradients[place] += self.system.transposed_times(own)
        return missed


def _longest_step(values: Floats, changes: Floats) -> float:
    """At most a whole step, and short of where any value would reach zero."""
    return -0.999 / min((changes / values).min(), -0.999)
