"""An effect's bounds and Wald interval, from each observation's terms in the arms' extreme means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from cvxsens.arms.estimands import Estimand
from cvxsens.arrays import Floats
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample
from cvxsens.errors import argument


@dataclass(frozen=True, eq=False)
class ArmBound:
    """An arm's extreme mean, each observation's term in its linear approximation, and its score."""

    mean: float
    influence: Floats
    scores: Floats

    @classmethod
    def of(cls, sample: Sample, group: Group, sample_weights: Floats, unseen: Floats | float) -> ArmBound:
        """``unseen`` has each observation's term for the outcomes that the rest of the target population would have."""
        is_seen = (sample.codes == group.code) & group.in_target
        terms = np.where(is_seen, sample.outcome, 0.0) + unseen
        shares = sample_weights / (sample_weights @ group.in_target)
        # Working about one outcome keeps the sum exact when all are far from zero.
        centre = sample.outcome[group.observations[0]]
        mean = centre + shares @ (terms - centre * group.in_target)
        influence = shares * (terms - mean * group.in_target)
        return cls(float(mean), influence, terms)


@dataclass(frozen=True)
class Wald:
    """The figures are NaN if there is a ``trouble``."""

    lower: float = np.nan
    upper: float = np.nan
    ci_lower: float = np.nan
    ci_upper: float = np.nan
    means: tuple[float, ...] = ()
    """Both bounds of every arm."""
    trouble: str = ""

    @classmethod
    def of(
        cls, sample: Sample, estimand: Estimand, splits: Sequence[Sequence[Sequence[ArmBound]]], confidence: float
    ) -> Wald:
        """Each split into folds has each arm's lower and upper bound. A ratio's interval is made on the log scale.

        The bounds are the median over the splits, and so is the variance, with each one's squared distance from that.
        """
        means = np.array([[[bound.mean for bound in sides] for sides in arms] for arms in splits])
        bounds, troubles = estimand.combine(means)
        if troubles:
            return cls(trouble=next(iter(troubles.values())))
        is_ratio = estimand.effect != "difference"
        if is_ratio and not np.all(np.isfinite(bounds) & (bounds > 0)):
            at_edge = "An arm's mean is at the edge of its range, where a ratio has no Wald interval. Use "
            return cls(trouble=at_edge + argument("effect", "difference") + ".")

        errors = np.array([_errors_of_bounds(sample, estimand, arms) for arms in splits])
        if is_ratio:
            errors = errors / bounds
            bounds = np.log(bounds)
        centre = np.median(bounds, axis=0)
        variance = np.median(errors**2 + (bounds - centre) ** 2, axis=0)
        margin = special.ndtri((1 + confidence) / 2) * np.sqrt(variance)
        figures = np.concatenate([centre, centre + margin * [-1, 1]])
        if is_ratio:
            with np.errstate(over="ignore"):
                figures = np.exp(figures)
        lower, upper, ci_lower, ci_upper = figures.tolist()
        return cls(lower, upper, ci_lower, ci_upper, means=tuple(np.median(means, axis=0).flat))


def _errors_of_bounds(sample: Sample, estimand: Estimand, arms: Sequence[Sequence[ArmBound]]) -> list[float]:
    """The standard errors of the effect's lower and upper bounds, by the delta method."""
    errors = []
    for side in (0, 1):
        # An arm with a negative coefficient gives the effect's lower bound from its upper one.
        used = [sides[side if estimand.coefficient(place) > 0 else 1 - side] for place, sides in enumerate(arms)]
        slopes = estimand.slopes(np.array([bound.mean for bound in used]))
        influence = slopes @ np.array([bound.influence for bound in used])
        errors.append(standard_error(sample, influence))
    return errors


def standard_error(sample: Sample, terms: Floats) -> float:
    """The standard error of the sum of the terms, if observations or clusters are drawn with replacement in strata."""
    strata = sample.scheme.stratum_of_unit
    if sample.clusters is not None:
        terms = np.bincount(sample.clusters, terms, len(strata)).astype(float)
    sizes = np.bincount(strata)
    stratum_means = np.bincount(strata, terms) / sizes
    deviations = terms - stratum_means[strata]
    small_sample_factors = sizes / (sizes - 1)
    return float(np.sqrt(small_sample_factors[strata] @ deviations**2))
