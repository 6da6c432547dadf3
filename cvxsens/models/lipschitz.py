"""Similar observations are confounded alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from cvxsens import arguments
from cvxsens.arms.view import Arm, data_of, design_of, view_of
from cvxsens.arrays import Bools, Floats, Ints, mean_and_sd, orthonormaliser
from cvxsens.cvx.portable import Portable
from cvxsens.data.limits import MOST_ALL_PAIRS_OBSERVATIONS, MOST_LIPSCHITZ_OBSERVATIONS
from cvxsens.data.terms import Terms, TermsLike
from cvxsens.errors import DataError, ModelError, argument, python_only
from cvxsens.models.base import SensitivityParameter
from cvxsens.models.declarations import Declaration
from cvxsens.models.steepest import steep_euclidean_pairs, steepest_pairs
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
_MANY_ROWS = 500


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
    metric: str | Portable[Any]
    scale: bool

    def __init__(
        self,
        constant: float,
        on: TermsLike | None = None,
        *,
        metric: str | Callable[[Floats, Floats], float] = "euclidean",
        scale: bool = True,
    ) -> None:
        arguments.settle(
            self,
            constant=arguments.number("Lipschitz's constant", constant, 0),
            coordinates=None if on is None else Terms.of(on),
            metric=Portable(metric) if callable(metric) else arguments.choice("metric", metric, _METRICS),
            scale=arguments.flag("scale", scale),
        )

    def __repr__(self) -> str:
        settings = (("on", self.coordinates, None), ("metric", self.metric, "euclidean"), ("scale", self.scale, True))
        options = [f", {name}={value!r}" for name, value, default in settings if value != default]
        return f"Lipschitz({self.constant:g}{''.join(options)})"

    @Declaration()
    def limits(self, arm: Arm) -> tuple[Floats, Floats]:
        group = data_of(arm).group
        largest = len(group.observations)
        if largest > MOST_LIPSCHITZ_OBSERVATIONS:
            raise DataError(
                f"Lipschitz serves at most {MOST_LIPSCHITZ_OBSERVATIONS:,} observations in an arm, and {group.label} "
                f"has {largest:,}. Analyse a random subsample"
                + python_only(", or confine it to a smaller arm with .on(level)")
                + "."
            )
        odds, paired = _odds(arm)
        lower, upper = np.where(odds > 0, arm.offset, 0.0), np.where(odds > 0, np.inf, arm.offset)
        return np.where(paired, lower, arm.nominal), np.where(paired, upper, arm.nominal)

    @Declaration()
    def violated(self, w: Floats, arm: Arm) -> tuple[Any, Floats]:
        odds, paired = _odds(arm)
        rows = np.flatnonzero(paired)
        log_ratio = np.log(np.maximum((w[rows] - arm.offset) / odds[rows], 1e-300))
        order = np.argsort(log_ratio, kind="stable")
        rows, log_ratio = rows[order], log_ratio[order]
        points = self._points(arm)[rows]
        if self._scipy_metric == "euclidean" and len(rows) > _MANY_ROWS:
            high, low, allowed = steep_euclidean_pairs(log_ratio, self.constant * points)
            matrix, upper = _pair_rows(arm, rows[high], rows[low], allowed)
            # A solver that can overlook all of these constraints would stop, so they must be missed clearly.
            if np.any(matrix @ w - upper > 1e-5 * (abs(matrix) @ np.maximum(w, arm.nominal.mean()))):
                return matrix, upper
        high, low, allowed = steepest_pairs(log_ratio, points, self._allowance)
        return _pair_rows(arm, rows[high], rows[low], allowed)

    def all_rows(self, arm: Arm) -> tuple[Any, Floats]:
        rows = np.flatnonzero(_odds(arm)[1])
        if len(rows) > MOST_ALL_PAIRS_OBSERVATIONS:
            raise ModelError(
                f"Writing out every pair of {len(rows):,} observations passes the limit of "
                f"{MOST_ALL_PAIRS_OBSERVATIONS:,} observations. "
                "study.bounds needs only a few of the pairs; to read the problem, use a subsample."
            )
        points = self._points(arm)[rows]
        high, low = np.nonzero(~np.eye(len(rows), dtype=bool))
        return _pair_rows(arm, rows[high], rows[low], self._allowance(points, points)[high, low])

    @property
    def _scipy_metric(self) -> Any:
        if isinstance(self.metric, Portable):
            return self.metric.value
        return {"manhattan": "cityblock", "mahalanobis": "euclidean"}.get(self.metric, self.metric)

    def _allowance(self, points: Floats, others: Floats) -> Floats:
        distances = cdist(points, others, self._scipy_metric)
        if isinstance(self.metric, Portable) and not np.all(distances >= 0):
            raise ModelError(f"{self!r}: the metric gave a distance that is negative or NaN.")
        distances *= self.constant
        return distances

    def _points(self, arm: Arm) -> Floats:
        view = view_of(arm)
        data = view.data

        def place() -> Floats:
            sample, points = data.sample, design_of(data, self.coordinates).matrix
            if self.coordinates is None:
                points = np.column_stack([points, sample.outcome])
            known = ~np.isnan(points)
            moments = [
                mean_and_sd(column[has, None], sample.sample_weights[has], int(has.sum()))
                for column, has in zip(points.T, known.T, strict=True)
            ]
            mean, sd = np.hstack(moments)
            used = np.flatnonzero(sd > 0)
            if not len(used):
                raise DataError(
                    f"{self!r} has no coordinate that varies. Name others with "
                    + argument("lipschitz_on", python="on=")
                    + ".",
                    argument="on",
                )
            complete = known.all(axis=1)
            standard = (points[:, used] - mean[used]) / sd[used]
            if self.metric == "mahalanobis":
                root = np.sqrt(sample.sample_weights[complete, None])
                whitened = standard @ orthonormaliser(standard[complete] * root)[0]
                return whitened / mean_and_sd(whitened[complete], root[:, 0] ** 2, len(root))[1]
            if self.coordinates is None:
                used = used[_distinct(standard[complete])]
            return points[:, used] / (sd[used] if self.scale else 1.0)

        settings = (self.coordinates, self.metric, self.scale)
        if settings not in view.held_fixed.coordinates:
            view.held_fixed.coordinates[settings] = place()
        return view.held_fixed.coordinates[settings][data.observations]

    @property
    def parameter(self) -> SensitivityParameter:
        return SensitivityParameter("constant", self.constant, start=0.0)

    @property
    def assumption(self) -> str:
        return f"the log odds ratio of hidden confounding changes by at most {self.constant:g} over a unit of distance"


def _distinct(standard: Floats) -> Bools:
    """Which columns do not repeat an earlier one, in any units."""
    return ~np.triu(np.abs(np.atleast_2d(np.corrcoef(standard.T))) > 1 - 1e-12, 1).any(axis=0)


def _odds(arm: Arm) -> tuple[Floats, Bools]:
    odds = arm.nominal - arm.offset
    return odds, np.abs(odds) > 1e-7 * np.average(arm.nominal, weights=arm.sample_weights)


def _pair_rows(arm: Arm, high: Ints, low: Ints, allowed: Floats) -> tuple[Any, Floats]:
    """The constraints ``exp(-allowed) * r[high] - r[low] <= 0``, in terms of the weights."""
    odds = arm.nominal - arm.offset
    entries = np.column_stack([np.exp(-allowed) / odds[high], -1 / odds[low]])
    columns, starts = np.column_stack([high, low]).ravel(), 2 * np.arange(len(high) + 1)
    return sparse.csr_array((entries.ravel(), columns, starts), shape=(len(high), len(arm))), arm.offset * entries.sum(
        axis=1
    )
