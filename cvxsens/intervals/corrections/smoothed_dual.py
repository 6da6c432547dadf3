"""Multipliers for linear constraints that serve observations they were not fitted to.

Any multipliers give a valid bound, and good ones give a short one. A linear program's own follow its sample's noise,
so these minimise its dual with the kink smoothed, and with a ridge that holds the plane near least squares.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import expit

from cvxsens.arrays import Floats, orthonormaliser
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.nuisance.balancing_dual import proximal_step
from cvxsens.solve.constraints import LinearConstraints, support, usable_multipliers
from cvxsens.solve.methods.backends import run_clarabel
from cvxsens.solve.orthogonal import OrthogonalConstraints
from cvxsens.solve.proofs.interface import GAP_TOLERANCE

_Step = Callable[[Floats, Floats, Floats], Floats]
"""From the smooth part's curvature and slope in the plane's coefficients, and the multipliers, to their step."""

_BANDWIDTH, _RIDGE = 1.4, 5.0
_FAR = 10.0
"""A limit on a mean of standardised terms that stands in for none."""


def steady_multipliers(
    values: Floats,
    sample_weights: Floats,
    low: Floats,
    high: Floats,
    stated: LinearConstraints,
    cones: ConicForm | None,
    size: float,
) -> Floats:
    """To maximise ``combined @ values`` with ``low <= combined <= high``. The arguments are as in `Split`."""
    in_cones = np.arange(len(stated.keys)) < (0 if cones is None else len(cones.offset))
    linear = OrthogonalConstraints.of(
        replace(stated, lower=np.where(in_cones, -np.inf, stated.lower)), np.array([size])
    )
    matrix, share = linear.matrix, sample_weights / sample_weights.sum()
    if cones is not None:  # Cones often hold each total twice, and only the span of the terms matters here.
        others = matrix[:, linear.n_equations :]
        matrix = np.hstack([matrix[:, : linear.n_equations], others @ orthonormaliser(others)[0]])
    m, k = matrix.shape
    scale = np.sqrt(share @ values**2)
    if k == 0 or scale == 0:
        return np.zeros(len(linear.transform))
    gram = (matrix.T * share) @ matrix
    least_squares = np.linalg.lstsq(gram, (share * values) @ matrix, rcond=1e-10)[0]
    spread = max(np.sqrt(share @ (values - matrix @ least_squares) ** 2), 1e-6 * scale)
    if fixes_total := linear.combination(np.ones(m)) is not None:
        gram -= np.outer(share @ matrix, share @ matrix)
    ranges, ridge = (np.minimum(high, 2 * size + low) - low) / size, _RIDGE * np.sqrt(k / m) * gram
    dual = partial(_SmoothDual, values / spread, matrix, low / size, ranges, _BANDWIDTH * m**-0.25, ridge)
    # A constraint that does not bind wants no multiplier at all, so 0 is tried as the ridge's centre too.
    centres = [least_squares / spread]
    if not fixes_total or linear.n_equations < k:
        centres.append(centres[0] * (np.arange(k) < linear.n_equations) * fixes_total)
    if cones is not None:
        basis = matrix.T @ stated.terms / m
        smooth = dual(basis, stated.lower[0] / size, stated.upper[0] / size, _conic_step(stated, cones, basis, size))
        found = [smooth.minimum_near(centre, np.zeros(len(stated.keys))) for centre in centres]
        return spread * min(found, key=smooth.value)
    lower, upper = linear.lower[0] / size, linear.upper[0] / size
    far_below, far_above = np.nan_to_num(upper, posinf=0.0) - _FAR, np.nan_to_num(lower, neginf=0.0) + _FAR
    lower, upper = np.where(np.isfinite(lower), lower, far_below), np.where(np.isfinite(upper), upper, far_above)

    def step(curvature: Floats, slope: Floats, point: Floats) -> Floats:
        return proximal_step(curvature, slope + (lower + upper) / 2, point, (upper - lower) / 2)

    smooth = dual(np.eye(k), lower, upper, step)
    best = min((smooth.minimum_near(centre, centre) for centre in centres), key=smooth.value)
    return linear.transform @ usable_multipliers(spread * best[None], linear.lower, linear.upper)[0]


def _conic_step(stated: LinearConstraints, cones: ConicForm, basis: Floats, size: float) -> _Step:
    """A Newton step within the dual cones. Its own dual is a small quadratic program in the means of the terms."""
    k, n_rows = len(basis), len(cones.offset)
    limits = np.concatenate([stated.upper[0], -stated.lower[0]]) / size
    has_limit = np.isfinite(limits) & ((np.arange(len(limits)) < n_rows) | (np.tile(stated.keys, 2) >= n_rows))
    signed = np.vstack([np.eye(len(stated.keys)), -np.eye(len(stated.keys))])[has_limit]
    auxiliary = cones.matrix[:, np.unique(cones.matrix.indices)].toarray()
    rows = np.hstack([signed @ basis.T, np.pad(auxiliary, [(0, len(signed) - n_rows), (0, 0)])])
    form = ConicForm(rows, limits[has_limit], [*cones.cones, Cones("linear", len(signed) - n_rows)])
    scales = form.largest_in_cone(np.abs(np.column_stack([rows[:, :k], form.offset])).max(axis=1))[form.cone_of_row]
    scales[scales == 0] = 1.0
    form = ConicForm(sparse.csc_array(rows / scales[:, None]), form.offset / scales, form.cones)

    def step(curvature: Floats, slope: Floats, point: Floats) -> Floats:
        inverse, padding = np.linalg.inv(curvature), (0, auxiliary.shape[1])
        report = run_clarabel(form, np.pad(inverse @ slope - basis @ point, padding), {}, np.pad(inverse, padding))
        # Multipliers bound the optimum only if they exert no force on the auxiliary variables.
        if report.trouble or np.abs((report.duals @ form.matrix) * report.point)[k:].sum() > GAP_TOLERANCE:
            return 0 * point
        return (report.duals / scales) @ signed - point

    return step


@dataclass(frozen=True, eq=False)
class _SmoothDual:
    """A function of the multipliers, which ``basis`` takes to the coefficients of a plane in the columns of ``matrix``.

    Each combined weight lies within ``ranges`` above ``low``, and the totals between ``lower`` and ``upper``.
    """

    values: Floats
    matrix: Floats
    low: Floats
    ranges: Floats
    bandwidth: float
    ridge: Floats
    basis: Floats
    lower: Floats
    upper: Floats
    step: _Step

    def value(self, point: Floats) -> float:
        residuals = self.values - self.matrix @ (self.basis @ point)
        scaled = residuals / self.bandwidth
        excess = self.bandwidth * (np.maximum(scaled, 0) + np.log1p(np.exp(-np.abs(scaled))))
        return float(support(point, self.lower, self.upper) + self.low @ residuals + self.ranges @ excess)

    def minimum_near(self, centre: Floats, point: Floats) -> Floats:
        """With a ridge towards the plane ``centre``, starting from the multipliers ``point``."""

        def loss(point: Floats) -> float:
            apart = self.basis @ point - centre
            return self.value(point) + float(apart @ self.ridge @ apart) / 2

        current = loss(point)
        for _ in range(40):
            above = expit((self.values - self.matrix @ (plane := self.basis @ point)) / self.bandwidth)
            slope = self.ridge @ (plane - centre) - (self.low + self.ranges * above) @ self.matrix
            curvature = (self.matrix.T * (self.ranges * above * (1 - above) / self.bandwidth)) @ self.matrix
            curvature += self.ridge + (1e-9 + 1e-10 * np.trace(curvature + self.ridge)) * np.eye(len(plane))
            step = self.step(curvature, slope, point)
            step /= max(np.linalg.norm(self.basis @ step) / 2, 1.0)
            while (trial := loss(point + step)) > current and np.abs(self.basis @ step).max() > 1e-6:
                step /= 2
            point, current = point + step, trial
            if np.abs(self.basis @ step).max() < 1e-3:
                break
        return point
