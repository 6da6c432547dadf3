"""One program's constraints in well-scaled variables, for the methods that solve one program at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.solve.orthogonal import OrthogonalConstraints
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.rescaling import evened_out
from cvxsens.solve.shared_basis import shared_basis

_AS_GOOD_AS_INFINITE = 1e12


class ScaledProgram:
    """A set over ``z = (x, v)`` with ``0 <= x <= range``, in which all variables and constraints are of order 1.

    The weights that can move are ``floor + step * x``, and the auxiliary variables are ``sizes * v``, in their
    `shared_basis` if they have one. Combined weights are measured in ``unit``, so that they sum to about ``n``: they
    are ``base``, plus ``per_x * x`` where they can move. ``form`` holds the dense linear constraints, each with one
    side, and then the conic ones.
    """

    def __init__(self, region: FeasibleRegion, seen: Floats | None = None, rescale: bool = True) -> None:
        """``seen`` is a point that a solver has reached, which tells the variables' sizes better than a guess does."""
        self.n = region.n
        self.sample_weights = region.sample_weights[0]
        self._scale_weights(region, seen)
        self._scale_auxiliary_variables(region, seen, rescale)
        self.width = len(self.moving) + len(self.sizes)
        conic, self.scales = self.in_own_variables(self.evened, least=1e-3 / self.n)
        self.form = ConicForm.stacked([self._dense_form(region.orthogonal), conic], self.width)

    def _scale_weights(self, region: FeasibleRegion, seen: Floats | None) -> None:
        lowers, uppers = region.box
        self.floor = lowers[0]
        upper = np.maximum(self.floor, uppers[0])
        total, typical = _total_and_typical_weights(region, seen)
        self.unit = total / self.n
        self.typical = np.clip(typical, self.floor, upper)
        if region.fixed_total is None:
            out_of_reach = _AS_GOOD_AS_INFINITE * self.typical
        else:
            out_of_reach = 2 * total / self.sample_weights
        span = np.where(upper > out_of_reach, np.inf, upper - self.floor)

        # An interior-point method needs an interior, so fixed weights are left out. One stays so that x is not empty.
        self.moving = np.flatnonzero(span > 0)
        if not len(self.moving):
            self.moving = np.array([0])
        self.step = np.minimum(span, self.typical)[self.moving]
        self.range = np.divide(span[self.moving], self.step, out=np.ones(len(self.step)), where=self.step > 0)
        self.base = self.sample_weights * self.floor / self.unit
        self.per_x = self.sample_weights[self.moving] * self.step / self.unit
        self.is_open_ended = region.fixed_total is None and bool(np.isinf(self.range).any())
        """Whether the box alone lets the weights grow without end."""

    def _scale_auxiliary_variables(self, region: FeasibleRegion, seen: Floats | None, rescale: bool) -> None:
        """``stated`` holds the conic constraints. ``evened`` holds them in the shared basis, with each cone mapped."""
        forms = [conic.form for conic in region.conic]
        n_stated = max((form.matrix.shape[1] for form in forms), default=0)
        n_stated = max(n_stated, self.n)
        self.stated = ConicForm.stacked(forms, n_stated)
        self.evened = self.stated
        self.sizes: Floats = np.ones(n_stated - self.n)
        self._basis: sparse.csr_array | None = None
        self._cone_maps: list[sparse.csr_array] = []
        if not rescale:
            return
        self._basis = shared_basis(self.stated.matrix, self.typical, min(region.variables.width, n_stated))
        seen_auxiliary: Floats | float = 0.0
        if self._basis is not None:
            self.evened = replace(self.stated, matrix=self.stated.matrix @ self._basis)
        elif seen is not None:
            seen_auxiliary = seen[self.n :]
        self.sizes, self._cone_maps = evened_out(self.evened, self.typical, seen_auxiliary)
        for cone_map in self._cone_maps:  # Their product would lose digits.
            self.evened = ConicForm(cone_map @ self.evened.matrix, cone_map @ self.evened.offset, self.stated.cones)

    def in_own_variables(self, stated: ConicForm, least: float) -> tuple[ConicForm, Floats]:
        """Constraints on the stated variables as constraints on ``z``, and what each row was divided by.

        The largest entry of each cone becomes 1. If that is below ``least`` times its constant, the constraint is far
        from binding, or lost in rounding, and the constant sets the scale.
        """
        matrix = stated.matrix
        n_rows = len(stated.offset)
        n_auxiliary = len(self.sizes)
        row_of_entry = np.repeat(np.arange(n_rows), np.diff(matrix.indptr))

        def row_totals(entries: Floats, weights: Floats) -> Floats:
            point = np.concatenate([weights, np.zeros(n_auxiliary)])
            return np.bincount(row_of_entry, entries * point[matrix.indices], n_rows).astype(float)

        offset = stated.offset - row_totals(matrix.data, self.floor)
        place_in_z = np.full(self.n + n_auxiliary, -1)
        place_in_z[self.moving] = np.arange(len(self.moving))
        place_in_z[self.n :] = np.arange(len(self.moving), self.width)
        columns = place_in_z[matrix.indices]
        can_move = columns >= 0
        rows = row_of_entry[can_move]
        columns = columns[can_move]
        entries = matrix.data[can_move] * np.concatenate([self.step, self.sizes])[columns]

        scales = least * (np.abs(stated.offset) + row_totals(np.abs(matrix.data), self.typical))
        np.maximum.at(scales, rows, np.abs(entries))
        scales = stated.largest_in_cone(scales)[stated.cone_of_row]
        scales[scales == 0] = 1.0
        starts = np.searchsorted(rows, np.arange(n_rows + 1))
        scaled = sparse.csr_array((entries / scales[rows], columns, starts), shape=(n_rows, self.width))
        return ConicForm(scaled, offset / scales, stated.cones), scales

    def _dense_form(self, orthogonal: OrthogonalConstraints) -> ConicForm:
        """A row for each finite upper limit, which includes the equations, and a negated row for each lower limit."""
        at_floor = self.base @ orthogonal.matrix
        upper = orthogonal.upper[0] / self.unit - at_floor
        lower = orthogonal.lower[0] / self.unit - at_floor
        with_upper = np.flatnonzero(np.isfinite(upper))
        with_lower = np.flatnonzero(np.isfinite(lower))
        with_lower = with_lower[with_lower >= orthogonal.n_equations]
        self._dense_places = np.concatenate([with_upper, with_lower])
        self._dense_signs = np.concatenate([np.ones(len(with_upper)), -np.ones(len(with_lower))])

        terms = orthogonal.matrix.T[self._dense_places][:, self.moving]
        rows = terms * self.per_x * self._dense_signs[:, None]
        n_rows, n_moving = rows.shape
        columns = np.tile(np.arange(n_moving), n_rows)
        starts = n_moving * np.arange(n_rows + 1)
        matrix = sparse.csr_array((rows.ravel(), columns, starts), shape=rows.shape)
        limits = np.concatenate([upper[with_upper], -lower[with_lower]])
        cones = [Cones("zero", orthogonal.n_equations), Cones("linear", n_rows - orthogonal.n_equations)]
        return ConicForm(matrix, limits, cones)

    def stated_multipliers(self, multipliers: Floats, k: int) -> tuple[Floats, Floats]:
        """From the multipliers of ``form`` to those of the ``k`` orthogonal constraints and of the ``stated`` ones."""
        of_dense, of_conic = np.split(multipliers, [len(self._dense_places)])
        of_orthogonal = np.bincount(self._dense_places, of_dense * self._dense_signs, k).astype(float)
        of_conic = of_conic / self.scales * self.unit
        for cone_map in reversed(self._cone_maps):
            of_conic = cone_map.T @ of_conic
        return of_orthogonal, of_conic

    def weights(self, z: Floats) -> Floats:
        weights = self.floor.copy()
        weights[self.moving] += self.step * z[: len(self.moving)]
        return weights

    def point(self, z: Floats) -> Floats:
        """All the stated variables."""
        point = np.concatenate([self.weights(z), self.sizes * z[len(self.moving) :]])
        return point if self._basis is None else self._basis @ point

    @property
    def stated_sizes(self) -> Floats:
        sizes = np.concatenate([self.typical, self.sizes])
        return sizes if self._basis is None else abs(self._basis) @ sizes

    def clipped(self, z: Floats) -> Floats:
        x = z[: len(self.moving)]
        auxiliary = z[len(self.moving) :]
        return np.concatenate([np.clip(x, 0.0, self.range), auxiliary])

    def gradient(self, program: Program, sign: int, z: Floats | None = None) -> Floats:
        """`Program.gradient` at a point; or with none, that of the objective's numerator."""
        combined = np.zeros(self.n) if z is None else self.sample_weights * self.weights(z)
        return program.gradient(combined, sign)

    def cost(self, gradient: Floats) -> Floats:
        """A gradient in the combined weights as one in ``z``."""
        return np.concatenate([gradient[self.moving] * self.per_x, np.zeros(len(self.sizes))])


def _total_and_typical_weights(region: FeasibleRegion, seen: Floats | None) -> tuple[float, Floats | float]:
    """About what the combined weights sum to, and about how large each weight is."""
    sample_weights = region.sample_weights[0]
    total = float(region.size[0]) if region.fixed_total is None else float(abs(region.fixed_total[0]) or 1.0)
    if seen is not None:
        seen_weights = seen[: region.n]
        seen_total = float(sample_weights @ seen_weights)
        if 0 < seen_total < np.inf:
            if region.fixed_total is None:
                total = seen_total
            return total, np.maximum(seen_weights, 0.1 * total / sample_weights.sum())
    return total, total / sample_weights.sum()
