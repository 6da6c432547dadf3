"""A conic form as the interior-point method sees it: equations, linear inequalities and convex quadratic ones.

An ellipsoid ``norm(u) <= radius``, where ``u`` are the slacks of some rows, becomes ``(u @ u - radius**2) / 2 <= 0``.
Its gradient is one more row of the Newton system. Its rows that hold one variable add up to a diagonal quadratic. The
others, its *coupled* rows, stay in the system, where they add its curvature.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.cvx.cones import ConicForm
from cvxsens.solve.methods.newton import SHORT, WIDEST_BORDER, NewtonSystem


@dataclass(frozen=True, eq=False)
class Ellipsoids:
    """Each is ``(squares @ (z - centres) ** 2 + u @ u / unit) / 2 <= limit``, where ``u`` are its coupled rows' slacks.

    Every field has an entry or a row for each ellipsoid.
    """

    heads: Ints
    """The row of the conic form that holds the radius."""
    members: Bools
    """Which other rows of the conic form are in its cone."""
    units: Floats
    """What it was divided by, so that the entries of its gradient are of order 1, like those of a dense constraint."""
    squares: Floats
    centres: Floats
    limits: Floats

    @classmethod
    def of(cls, form: ConicForm, heads: Ints) -> Ellipsoids:
        matrix = form.matrix
        n_rows, width = matrix.shape
        lengths = np.diff(matrix.indptr)
        radii = form.offset[heads]
        members = form.cone_of_row == form.cone_of_row[heads, None]
        members[:, heads] = False
        row_of_entry = np.repeat(np.arange(n_rows), lengths)
        squared_norms = np.bincount(row_of_entry, matrix.data**2, n_rows)
        units = np.sqrt(members @ squared_norms) * radii / width
        shares = members / units[:, None]

        # Complete the square in each variable, over the rows that hold it alone.
        single = np.flatnonzero(form.rows_of("second-order") & (lengths == 1))
        entries = matrix.data[matrix.indptr[single]]
        columns = matrix.indices[matrix.indptr[single]]
        squares = np.zeros((len(heads), width))
        moments = np.zeros((len(heads), width))
        for ellipsoid, share in enumerate(shares[:, single]):
            squares[ellipsoid] = np.bincount(columns, share * entries * entries, width)
            moments[ellipsoid] = np.bincount(columns, share * entries * form.offset[single], width)
        centres = moments / np.maximum(squares, 1e-300)
        squared_offsets = np.where(lengths < 2, form.offset**2, 0.0)
        constants = shares @ squared_offsets - np.sum(moments * centres, axis=1)
        return cls(heads, members, units, squares, centres, limits=(radii**2 / units - constants) / 2)


class SmoothConstraints:
    """The rows of a conic form in the order of their `NewtonSystem`, where ``y`` has a multiplier for each.

    ``equations``, ``inequalities``, ``quadratics`` and ``coupled`` are places in that order. The inequalities end with
    the quadratic ones, of which there is one for each ellipsoid. A form that lacks the structure raises `LinAlgError`.
    """

    def __init__(self, form: ConicForm, n_auxiliary: int) -> None:
        is_curved = form.rows_of("second-order")
        is_equation = form.rows_of("zero")
        is_linear = form.rows_of("linear")
        lengths = np.diff(form.matrix.indptr)
        is_long = lengths > SHORT
        heads = form.first_rows[is_curved[form.first_rows]]
        has_other_cones = not np.all(is_curved | is_equation | is_linear) or lengths[heads].any()
        if has_other_cones or len(heads) + is_long.sum() > WIDEST_BORDER:
            raise np.linalg.LinAlgError
        self._form = form
        self.ellipsoids = Ellipsoids.of(form, heads)
        self.has_ellipsoids = len(heads) > 0

        # The short rows must come before the long ones. In this order the inequalities are also one slice.
        is_coupled = is_curved & (lengths > 1)
        is_other = is_equation | is_coupled
        short_others = np.flatnonzero(~is_long & is_other)
        long_others = np.flatnonzero(is_long & is_other)
        short_rows = np.concatenate([short_others, np.flatnonzero(~is_long & is_linear)])
        long_linear = np.flatnonzero(is_long & is_linear)
        long_rows = np.concatenate([long_linear, heads, long_others])
        self._rows = np.concatenate([short_rows, long_rows])
        self.system = NewtonSystem(form.matrix[short_rows], form.matrix[long_rows].toarray(), n_auxiliary)

        self.n_rows = len(self._rows)
        end = self.n_rows - len(long_others)
        self.inequalities = slice(len(short_others), end)
        self.quadratics = slice(end - len(heads), end)
        self.equations = np.flatnonzero(is_equation[self._rows])
        self.coupled = np.flatnonzero(is_coupled[self._rows])
        self.coupled_shares = self.ellipsoids.members[:, self._rows[self.coupled]] / self.ellipsoids.units[:, None]
        """The coefficient of each coupled row's squared slack in each quadratic."""
        self._with_coupled_rows = np.flatnonzero(self.coupled_shares.any(axis=1))
        self._offset = form.offset[self._rows]
        self._gradients = self.system.long[len(long_linear) : len(long_linear) + len(heads)]

    def linearise_at(self, z: Floats) -> Floats:
        """Put the quadratics' gradients into the system, and return each constraint's left side minus its right."""
        residuals = self.system.times(z) - self._offset
        if not self.has_ellipsoids:
            return residuals
        of_coupled = residuals[self.coupled]
        residuals[self.coupled] = 0.0
        from_centres = z - self.ellipsoids.centres
        self._gradients[:] = self.ellipsoids.squares * from_centres
        squared_norms = np.einsum("kn,kn->k", self._gradients, from_centres) + self.coupled_shares @ of_coupled**2
        residuals[self.quadratics] = squared_norms / 2 - self.ellipsoids.limits
        for ellipsoid in self._with_coupled_rows:
            slopes = np.zeros(self.n_rows)
            slopes[self.coupled] = self.coupled_shares[ellipsoid] * of_coupled
            self._gradients[ellipsoid] += self.system.transposed_times(slopes)
        return residuals

    def conic_multipliers(self, z: Floats, y: Floats) -> Floats:
        """The multipliers of the conic form. Those of an ellipsoid's cone lie on its boundary, opposite its slacks."""
        form = self._form
        multipliers = np.zeros(len(form.offset))
        multipliers[self._rows] = y
        rates = y[self.quadratics] / self.ellipsoids.units
        of_members = rates[:, None] * self.ellipsoids.members * (form.matrix @ z - form.offset)
        multipliers += of_members.sum(axis=0)
        multipliers[self.ellipsoids.heads] = np.linalg.norm(of_members, axis=1)
        return multipliers
