"""Multipliers for constraints on totals that serve observations they were not fitted to.

Any multipliers give a valid bound, and good ones give a short one. A linear program's own follow its sample's noise,
so these minimise its dual with the kink smoothed, and with a ridge that holds the plane near least squares.

Where links chain an observation's weights at several stages, what one weight gains is carried on to the next, as in
`best_weights`, and each link has a kink that is smoothed in the same way.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import expit

from cvxsens.arrays import Floats, Ints, orthonormaliser
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.nuisance.balancing_dual import proximal_step
from cvxsens.solve.constraints import LinearConstraints, support, usable_multipliers
from cvxsens.solve.links import Link
from cvxsens.solve.methods.backends import run_clarabel
from cvxsens.solve.orthogonal import OrthogonalConstraints
from cvxsens.solve.proofs.interface import GAP_TOLERANCE

_BANDWIDTH = 1.4
"""The width over which the kink is smoothed, in residual standard deviations, before it shrinks with the sample."""
_RIDGE = 5.0
"""The strength of the ridge, likewise. Both numbers are heuristics."""
_FAR = 10.0
"""A limit on a mean of standardised terms that stands in for none."""


@dataclass(frozen=True, eq=False)
class BoxedSample:
    """To maximise ``combined @ values`` with ``low <= combined <= high`` and any ``links``.

    The combined weights of the first block sum to about ``size``.
    """

    values: Floats
    sample_weights: Floats
    low: Floats
    high: Floats
    size: float
    blocks: Ints
    """The number of each weight's block. Each link joins a block to the next."""
    links: Sequence[Link]

    def evened(self) -> tuple[BoxedSample, Floats]:
        """The same problem in combined weights of one size in all blocks, and the factors that give them that."""
        ratios = [np.median(link.low + link.high) / 2 if len(link.low) else 1.0 for link in self.links]
        factors = np.cumprod([1.0, *ratios])[self.blocks]
        links = [link.scaled(factors) for link in self.links]
        evened = replace(self, values=self.values / factors, low=self.low * factors, high=self.high * factors)
        return replace(evened, links=links), factors


@dataclass(frozen=True, eq=False)
class _Totals:
    """The constraints on the totals, as the dual sees them. They are in units of the sample's size."""

    to_plane: Floats
    """Takes their multipliers to the coefficients of the plane."""
    lower: Floats
    upper: Floats
    newton_step: Callable[[Floats, Floats, Floats], Floats]
    """From the Hessian and the gradient of the smooth part in the plane's coefficients, and the multipliers."""


def steady_multipliers(sample: BoxedSample, stated: LinearConstraints, cones: ConicForm | None) -> Floats:
    """The multipliers of some totals, of which the first may be the rows of ``cones``, as in `Split`."""
    n_in_cones = 0 if cones is None else len(cones.offset)
    sample, factors = sample.evened()
    stated = replace(stated, terms=stated.terms / factors[:, None])
    lower = stated.lower.copy()
    lower[:, :n_in_cones] = -np.inf  # Otherwise they would pass for equations.
    orthogonal = OrthogonalConstraints.of(replace(stated, lower=lower), np.array([sample.size]))
    terms = orthogonal.matrix
    if cones is not None:  # Cones often hold each total twice, and only the span of the terms matters here.
        equations, others = np.hsplit(terms, [orthogonal.n_equations])
        terms = np.hstack([equations, others @ orthonormaliser(others)[0]])
    if not terms.size or not sample.values.any():
        return np.zeros(len(stated.keys))

    members_by_block = [(sample.blocks == block).astype(float) for block in np.unique(sample.blocks)]
    with_fixed_totals = [members for members in members_by_block if orthogonal.combination(members) is not None]
    dual = _SmoothDual(sample, terms, with_fixed_totals)
    centres = [dual.least_squares]
    # A constraint that does not bind wants no multiplier at all, so the ridge is also centred on that.
    if not with_fixed_totals:
        centres.append(np.zeros(terms.shape[1]))
    elif orthogonal.n_equations < terms.shape[1]:
        centres.append(np.where(np.arange(terms.shape[1]) < orthogonal.n_equations, dual.least_squares, 0.0))

    if cones is not None:
        totals = _conic_totals(stated, cones, terms.T @ stated.terms / len(terms), sample.size)
        candidates = [dual.minimum_near(centre, totals, start=np.zeros(len(stated.keys))) for centre in centres]
    else:
        totals = _linear_totals(orthogonal, sample.size)
        candidates = [dual.minimum_near(centre, totals, start=centre) for centre in centres]
    best = dual.spread * min(candidates, key=lambda multipliers: dual.value(multipliers, totals))
    if cones is not None:
        return best
    return orthogonal.transform @ usable_multipliers(best[None], orthogonal.lower, orthogonal.upper)[0]


class _SmoothDual:
    """The dual function, with the values in units of ``spread``: that of their residuals from least squares."""

    def __init__(self, sample: BoxedSample, terms: Floats, with_fixed_totals: Sequence[Floats]) -> None:
        """``with_fixed_totals`` marks the weights of each block whose total is fixed."""
        is_first = sample.blocks == 0
        n = is_first.sum()
        shares = sample.sample_weights / np.bincount(sample.blocks, sample.sample_weights)[sample.blocks]
        gram = (terms.T * shares) @ terms
        regression = np.linalg.lstsq(gram, terms.T * shares, rcond=1e-10)[0]
        residuals = (sample.values - terms @ (regression @ sample.values)) * is_first
        self.spread = max(np.sqrt(shares @ residuals**2), 1e-6 * np.sqrt(shares @ sample.values**2))
        self._terms = terms
        self._values = sample.values / self.spread
        self._links = sample.links
        self._bandwidth = _BANDWIDTH * n**-0.25
        self.least_squares = regression @ self._values
        for _ in self._links:  # Each round settles one more block, whose values are what the earlier ones carry to it.
            self.least_squares += regression @ self._carried(self.least_squares)

        self._low = sample.low / sample.size
        self._ranges = np.minimum(sample.high - sample.low, 2 * sample.size) / sample.size
        for link in self._links:  # Those weights follow from later ones.
            self._low[link.earlier] = 0.0
            self._ranges[link.earlier] = 0.0
        for members in with_fixed_totals:  # The ridge leaves the height of those planes alone.
            means = (shares * members) @ terms
            gram = gram - np.outer(means, means)
        terms_in_a_block = terms.shape[1] / (len(self._links) + 1)
        self._ridge = _RIDGE * np.sqrt(terms_in_a_block / n) * gram

    def _carried(self, plane: Floats) -> Floats:
        """What a unit more of each weight gains: its value above the plane, and what the earlier weights add."""
        gains = self._values - self._terms @ plane
        for link in self._links:
            earlier = gains[link.earlier]
            gains[link.later] += link.low * earlier + (link.high - link.low) * self._positive_part(earlier)
        return gains

    def _positive_part(self, gains: Floats) -> Floats:
        scaled = gains / self._bandwidth
        return self._bandwidth * (np.maximum(scaled, 0) + np.log1p(np.exp(-np.abs(scaled))))

    def value(self, multipliers: Floats, totals: _Totals) -> float:
        gains = self._carried(totals.to_plane @ multipliers)
        of_totals = support(multipliers, totals.lower, totals.upper)
        return float(of_totals + self._low @ gains + self._ranges @ self._positive_part(gains))

    def minimum_near(self, centre: Floats, totals: _Totals, start: Floats) -> Floats:
        """Damped Newton steps from the multipliers ``start``, with a ridge towards the plane ``centre``."""

        def loss(multipliers: Floats) -> float:
            off_centre = totals.to_plane @ multipliers - centre
            return self.value(multipliers, totals) + float(off_centre @ self._ridge @ off_centre) / 2

        def move_of_plane(step: Floats) -> float:
            return float(np.abs(totals.to_plane @ step).max())

        multipliers = start
        current = loss(multipliers)
        for _ in range(40):
            hessian, gradient = self._derivatives(totals.to_plane @ multipliers, centre)
            step = totals.newton_step(hessian, gradient, multipliers)
            step /= max(np.linalg.norm(totals.to_plane @ step) / 2, 1.0)
            trial = loss(multipliers + step)
            while trial > current and move_of_plane(step) > 1e-6:
                step /= 2
                trial = loss(multipliers + step)
            multipliers = multipliers + step
            current = trial
            if move_of_plane(step) < 1e-3:
                break
        return multipliers

    def _derivatives(self, plane: Floats, centre: Floats) -> tuple[Floats, Floats]:
        """The Hessian and the gradient in the plane's coefficients, of all but the totals' own term."""
        raised = expit(self._carried(plane) / self._bandwidth)
        weights = self._low + self._ranges * raised
        ranges = self._ranges.copy()
        ratios = [link.low + (link.high - link.low) * raised[link.earlier] for link in self._links]
        for link, ratio in zip(reversed(self._links), reversed(ratios), strict=True):
            weights[link.earlier] = ratio * weights[link.later]
            ranges[link.earlier] = (link.high - link.low) * weights[link.later]
        gradient = self._ridge @ (plane - centre) - weights @ self._terms

        carried_terms = self._terms.copy()
        for link, ratio in zip(self._links, ratios, strict=True):
            carried_terms[link.later] += ratio[:, None] * carried_terms[link.earlier]
        curvatures = ranges * raised * (1 - raised) / self._bandwidth
        hessian = (carried_terms.T * curvatures) @ carried_terms + self._ridge
        damping = 1e-9 + 1e-10 * np.trace(hessian)
        return hessian + damping * np.eye(len(plane)), gradient


def _linear_totals(orthogonal: OrthogonalConstraints, size: float) -> _Totals:
    stated_lower = orthogonal.lower[0] / size
    stated_upper = orthogonal.upper[0] / size
    lower = np.where(np.isfinite(stated_lower), stated_lower, np.nan_to_num(stated_upper, posinf=0.0) - _FAR)
    upper = np.where(np.isfinite(stated_upper), stated_upper, np.nan_to_num(stated_lower, neginf=0.0) + _FAR)
    midpoints = (lower + upper) / 2
    half_widths = (upper - lower) / 2

    def newton_step(hessian: Floats, gradient: Floats, multipliers: Floats) -> Floats:
        return proximal_step(hessian, gradient + midpoints, multipliers, half_widths)

    return _Totals(np.eye(len(lower)), lower, upper, newton_step)


def _conic_totals(stated: LinearConstraints, cones: ConicForm, to_plane: Floats, size: float) -> _Totals:
    """A Newton step must stay within the dual cones. Its own dual is a small quadratic program in the terms' means."""
    n_terms = len(to_plane)
    lower = stated.lower[0] / size
    upper = stated.upper[0] / size
    # Each row of the cones is one row of that program, and each finite limit of the other totals is another.
    is_in_cones = np.arange(len(lower)) < len(cones.offset)
    has_upper = np.isfinite(upper)
    has_lower = np.isfinite(lower) & ~is_in_cones
    identity = np.eye(len(lower))
    signed_totals = np.vstack([identity[has_upper], -identity[has_lower]])
    limits = np.concatenate([upper[has_upper], -lower[has_lower]])
    n_linear = len(limits) - len(cones.offset)

    on_means = signed_totals @ to_plane.T
    on_auxiliary = np.pad(cones.matrix[:, np.unique(cones.matrix.indices)].toarray(), [(0, n_linear), (0, 0)])
    unscaled = ConicForm(np.hstack([on_means, on_auxiliary]), limits, [*cones.cones, Cones("linear", n_linear)])
    row_sizes = np.abs(np.column_stack([on_means, limits])).max(axis=1)
    scales = unscaled.largest_in_cone(row_sizes)[unscaled.cone_of_row]
    scales[scales == 0] = 1.0
    form = ConicForm(sparse.csc_array(unscaled.matrix / scales[:, None]), limits / scales, unscaled.cones)
    padding = (0, on_auxiliary.shape[1])

    def newton_step(hessian: Floats, gradient: Floats, multipliers: Floats) -> Floats:
        inverse = np.linalg.inv(hessian)
        cost = np.pad(inverse @ gradient - to_plane @ multipliers, padding)
        report = run_clarabel(form, cost, {}, np.pad(inverse, padding))
        if report.trouble:
            return np.zeros_like(multipliers)
        # Multipliers bound the optimum only if they leave the auxiliary variables no reduced cost.
        unbalanced = np.abs((report.duals @ form.matrix) * report.point)[n_terms:]
        if unbalanced.sum() > GAP_TOLERANCE:
            return np.zeros_like(multipliers)
        return (report.duals / scales) @ signed_totals - multipliers

    return _Totals(to_plane, lower, upper, newton_step)
