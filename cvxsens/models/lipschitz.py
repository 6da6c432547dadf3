"""Similar observations are confounded alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from cvxsens import arguments
from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.view import Arm, data_of, design_of, view_of
from cvxsens.arrays import Bools, Floats, Ints, mean_and_sd, orthonormaliser
from cvxsens.cvx.portable import Portable
from cvxsens.data.labels import Labels
from cvxsens.data.limits import MOST_ALL_PAIRS_OBSERVATIONS, MOST_LIPSCHITZ_OBSERVATIONS
from cvxsens.data.terms import Terms, TermsLike
from cvxsens.errors import DataError, ModelError, argument, python_only
from cvxsens.models.base import Description, SensitivityParameter
from cvxsens.models.declarations import Declaration
from cvxsens.models.steepest import Pairs, steep_euclidean_pairs, steepest_pairs
from cvxsens.models.structure import Box, Lazy

_METRICS = (
    "euclidean",
    "cityblock",
    "manhattan",
    "chebyshev",
    "mahalanobis",
    "sqeuclidean",
    "canberra",
    "hamming",
    "minkowski",
)

MANY_OBSERVATIONS = 500
"""In an arm that is larger than this, a quick approximate search for violated pairs comes before the exact one."""

Distance = Callable[[Floats, Floats], float]


@dataclass(frozen=True, init=False)
class Lipschitz(Box, Lazy):
    """Hidden confounding differs little between similar observations (Zhao, Small and Bhattacharya, section 6.3).

    With ``r = (w - offset) / (nominal - offset)``: ``r[i] <= exp(constant * distance(i, j)) * r[j]`` for all pairs in
    the arm. It does not limit the weights' size, so join it with a set that does, such as `OddsRatio`. An observation
    whose nominal weight equals the offset has no ``r``, and is fixed.

    Parameters
    ----------
    constant : float
        The greatest change in ``log(r)`` over a unit of distance.
    on : str or list, optional
        The coordinates. By default the covariates, each distinct column once, and the outcome.
    metric : str or callable, default "euclidean"
        Also "cityblock" ("manhattan"), "chebyshev", "mahalanobis", "sqeuclidean", "canberra" or "hamming", as in SciPy,
        or a function of two points.
    scale : bool, default True
        Whether to divide each coordinate by its standard deviation over the full sample.

    Examples
    --------
    >>> bounds = study.bounds(cs.OddsRatio(2) & cs.Lipschitz(0.5, on="age + wt71 + wt82_71"))
    >>> round(bounds.lower, 2), round(bounds.upper, 2)
    (0.15, 6.92)
    """

    constant: float
    coordinates: Terms | None
    metric: str | Portable[Distance]
    scale: bool

    def __init__(
        self,
        constant: float,
        on: TermsLike | None = None,
        *,
        metric: str | Distance = "euclidean",
        scale: bool = True,
    ) -> None:
        constant = arguments.number("Lipschitz's constant", constant, 0)
        coordinates = None if on is None else Terms.of(on)
        checked_metric = Portable(metric) if callable(metric) else arguments.choice("metric", metric, _METRICS)
        scale = arguments.flag("scale", scale)
        arguments.settle(self, constant=constant, coordinates=coordinates, metric=checked_metric, scale=scale)

    def __repr__(self) -> str:
        shown = [f"{self.constant:g}"]
        if self.coordinates is not None:
            shown.append(f"on={self.coordinates!r}")
        if self.metric != "euclidean":
            shown.append(f"metric={self.metric!r}")
        if not self.scale:
            shown.append("scale=False")
        return f"Lipschitz({', '.join(shown)})"

    @Declaration()
    def limits(self, arm: Arm) -> tuple[Floats, Floats]:
        """The box constraints that say ``r >= 0``, and that fix the observations which have no ``r``."""
        _require_small_arm(data_of(arm))
        is_above_offset = arm.nominal > arm.offset
        lower = np.where(is_above_offset, arm.offset, 0.0)
        upper = np.where(is_above_offset, np.inf, arm.offset)
        has_ratio = _has_ratio(arm)
        return np.where(has_ratio, lower, arm.nominal), np.where(has_ratio, upper, arm.nominal)

    @Declaration()
    def violated(self, w: Floats, arm: Arm) -> tuple[sparse.csr_array, Floats]:
        positions = np.flatnonzero(_has_ratio(arm))
        ratios = (w[positions] - arm.offset) / (arm.nominal[positions] - arm.offset)
        log_ratios = np.log(np.maximum(ratios, 1e-300))

        order = np.argsort(log_ratios, kind="stable")
        positions = positions[order]
        log_ratios = log_ratios[order]
        points = self._points(arm)[positions]

        if self._scipy_metric == "euclidean" and len(positions) > MANY_OBSERVATIONS:
            pairs = steep_euclidean_pairs(log_ratios, self.constant * points)
            matrix, upper = _pair_constraints(arm, positions, pairs)
            # The solver stops if all these violations are within its tolerance, though the search may have missed more.
            size_of_terms = abs(matrix) @ np.maximum(w, arm.nominal.mean())
            if np.any(matrix @ w - upper > 1e-5 * size_of_terms):
                return matrix, upper
        pairs = steepest_pairs(log_ratios, points, self._allowance)
        return _pair_constraints(arm, positions, pairs)

    def all_rows(self, arm: Arm) -> tuple[sparse.csr_array, Floats]:
        positions = np.flatnonzero(_has_ratio(arm))
        if len(positions) > MOST_ALL_PAIRS_OBSERVATIONS:
            raise ModelError(
                f"Writing out every pair of {len(positions):,} observations passes the limit of "
                f"{MOST_ALL_PAIRS_OBSERVATIONS:,} observations. "
                "study.bounds needs only a few of the pairs; to read the problem, use a subsample."
            )
        points = self._points(arm)[positions]
        high, low = np.nonzero(~np.eye(len(points), dtype=bool))
        allowed = self._allowance(points, points)[high, low]
        return _pair_constraints(arm, positions, Pairs(high, low, allowed))

    @property
    def _scipy_metric(self) -> str | Distance:
        if isinstance(self.metric, Portable):
            return self.metric.value
        if self.metric == "mahalanobis":
            return "euclidean"  # The points have been whitened.
        return "cityblock" if self.metric == "manhattan" else self.metric

    def _allowance(self, points: Floats, others: Floats) -> Floats:
        """The greatest change in ``log(r)`` between each of the points and each of the others."""
        distances = cdist(points, others, self._scipy_metric)
        if isinstance(self.metric, Portable) and not np.all(distances >= 0):
            raise ModelError(f"{self!r}: the metric gave a distance that is negative or NaN.")
        distances *= self.constant
        return distances

    def _points(self, arm: Arm) -> Floats:
        """The coordinates of the arm's observations. Resamples keep the full sample's scaling."""
        view = view_of(arm)
        settings = (self.coordinates, self.metric, self.scale)
        if settings not in view.held_fixed.coordinates:
            view.held_fixed.coordinates[settings] = self._sample_points(view.data)
        return view.held_fixed.coordinates[settings][view.data.observations]

    def _sample_points(self, arm: ArmData) -> Floats:
        """The coordinates of every observation of the sample, on the scale on which distances are measured."""
        sample = arm.sample
        points = design_of(arm, self.coordinates).matrix
        if self.coordinates is None:
            points = np.column_stack([points, sample.outcome])
        mean, sd = _moments_where_known(points, sample.sample_weights)
        used = np.flatnonzero(sd > 0)
        if not len(used):
            raise DataError(
                f"{self!r} has no coordinate that varies. Name others with "
                + argument("lipschitz_on", python="on=")
                + ".",
                argument="on",
            )
        complete = np.flatnonzero(~np.isnan(points).any(axis=1))
        standard = (points[:, used] - mean[used]) / sd[used]
        if self.metric == "mahalanobis":
            return _whitened(standard, complete, sample.sample_weights)
        if self.coordinates is None:
            used = used[_is_distinct(standard[complete])]
        if self.scale:
            return points[:, used] / sd[used]
        return points[:, used]

    @property
    def parameter(self) -> SensitivityParameter:
        return SensitivityParameter("constant", self.constant, start=0.0)

    @property
    def assumption(self) -> str:
        return f"the log odds ratio of hidden confounding changes by at most {self.constant:g} over a unit of distance"

    def _description(self, labels: Labels) -> Description:
        metric = f"the {self.metric} metric" if isinstance(self.metric, str) else "a metric of our own"
        coordinates = "the covariates and the outcome" if self.coordinates is None else labels.terms(self.coordinates)
        detail = f"Distance was measured by {metric} on {coordinates}"
        if self.scale:
            detail += ", each in standard deviations"
        return Description("a Lipschitz constraint", "Zhao, Small and Bhattacharya, 2019", detail + ".")


def _require_small_arm(arm: ArmData) -> None:
    n_observations = len(arm.group.observations)
    if n_observations > MOST_LIPSCHITZ_OBSERVATIONS:
        raise DataError(
            f"Lipschitz serves at most {MOST_LIPSCHITZ_OBSERVATIONS:,} observations in an arm, and {arm.group.label} "
            f"has {n_observations:,}. Analyse a random subsample"
            + python_only(", or confine it to a smaller arm with .on(level)")
            + "."
        )


def _has_ratio(arm: Arm) -> Bools:
    """Which observations have a nominal weight that differs from the offset, so that their ``r`` is defined."""
    mean_weight = np.average(arm.nominal, weights=arm.sample_weights)
    return np.abs(arm.nominal - arm.offset) > 1e-7 * mean_weight


def _pair_constraints(arm: Arm, positions: Ints, pairs: Pairs) -> tuple[sparse.csr_array, Floats]:
    """The constraints ``exp(-allowed) * r[high] - r[low] <= 0``, in the form ``matrix @ w <= upper``.

    ``positions`` gives the place in the arm of each point that the pairs refer to.
    """
    high = positions[pairs.high]
    low = positions[pairs.low]
    odds = arm.nominal - arm.offset
    coefficients = np.column_stack([np.exp(-pairs.allowed) / odds[high], -1 / odds[low]])
    columns = np.column_stack([high, low])
    row_starts = 2 * np.arange(len(high) + 1)
    matrix = sparse.csr_array((coefficients.ravel(), columns.ravel(), row_starts), shape=(len(high), len(arm)))
    return matrix, arm.offset * coefficients.sum(axis=1)


def _moments_where_known(points: Floats, sample_weights: Floats) -> tuple[Floats, Floats]:
    """The mean and the standard deviation of each column, over the observations at which it is not missing."""
    moments = []
    for column in points.T:
        is_known = ~np.isnan(column)
        moments.append(mean_and_sd(column[is_known, None], sample_weights[is_known], int(is_known.sum())))
    mean, sd = np.hstack(moments)
    return mean, sd


def _whitened(standard: Floats, complete: Ints, sample_weights: Floats) -> Floats:
    """The points in coordinates that are uncorrelated, with variance 1, over the complete observations."""
    weights = sample_weights[complete]
    to_basis = orthonormaliser(standard[complete] * np.sqrt(weights)[:, None]).to_basis
    uncorrelated = standard @ to_basis
    _, sd = mean_and_sd(uncorrelated[complete], weights, len(weights))
    return uncorrelated / sd


def _is_distinct(standard: Floats) -> Bools:
    """Which columns do not repeat an earlier one, in any units."""
    correlations = np.atleast_2d(np.corrcoef(standard.T))
    is_same = np.abs(correlations) > 1 - 1e-12
    repeats_earlier = np.triu(is_same, 1).any(axis=0)
    return ~repeats_earlier
