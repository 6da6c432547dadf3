"""The sharp form of the marginal sensitivity model."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from cvxsens import arguments
from cvxsens.arms.arm_data import ArmData, TrainingData
from cvxsens.arms.held_fixed import BalancedTerms
from cvxsens.arms.view import SIGNS, Arm, design_of, view_of
from cvxsens.arrays import Floats, Ints, orthonormaliser
from cvxsens.cvx.portable import Portable
from cvxsens.data.design import CONSTANT, Design
from cvxsens.data.terms import Terms, TermsLike
from cvxsens.errors import ModelError, python_only
from cvxsens.models.base import call_text
from cvxsens.models.declarations import Declaration, RatioRange
from cvxsens.models.odds_ratio import OddsRatio
from cvxsens.models.structure import Linear, Rows
from cvxsens.nuisance.folds import assign_folds, random_folds, splits
from cvxsens.nuisance.learners import features
from cvxsens.nuisance.quantiles import fitted_quantile, optimism

_MOST_OPTIMISM = 0.1
"""The share of their width that the bounds may lose to overfitting without a warning."""


@dataclass(frozen=True)
class QuantileBalancing(OddsRatio, Linear):
    """`OddsRatio`, with the weights that no true propensity could give left out (Dorn and Guo, 2023).

    It adds ``sum(w * g) == sum(nominal * g)`` for ``g = (1, Q)``, where ``Q`` is the outcome's fitted quantile in the
    arm: at level ``gamma / (1 + gamma)`` for the arm's upper bound, and ``1 / (1 + gamma)`` for its lower. The
    assumption is the same as `OddsRatio`'s and the bounds are narrower. They are sharp if ``Q`` is right, and valid if
    not.

    For an outcome with two values, ``Q`` is the greater where its fitted (logistic) probability is at least
    ``1 - level``. A ``Q`` that is constant is left out. Resamples keep the full sample's ``Q``.

    Parameters
    ----------
    gamma : float
        At least 1, which means no hidden confounding.
    below : float, optional
        As in `OddsRatio`. The levels are then ``1 - p`` and ``p``, for ``p = (1 - 1 / below) / (gamma - 1 / below)``.
    terms : str or list, optional
        What the quantile depends on; by default the study's covariates.
    quantiles : callable, optional
        Maps a level to a scikit-learn regressor for that quantile. By default, linear quantile regression.
    folds : int, default 1
        More than 1 cross-fits: each observation's ``Q`` comes from a fit to the other folds. With 1, the
        bounds use one fit to the whole arm, and the default interval also holds that of five folds. There is a
        warning if the terms are so many for the arm's size that this fit narrows the bounds by about a tenth or more.

    Examples
    --------
    >>> bounds = study.bounds(cs.QuantileBalancing(2))
    >>> round(bounds.lower, 2), round(bounds.upper, 2)
    (-0.19, 7.4)
    """

    terms: TermsLike | Terms | None = None
    _: KW_ONLY
    quantiles: Callable[[float], object] | Portable[Any] | None = None
    folds: int = 1

    _has_random_folds = False

    __repr__ = call_text

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.quantiles) and not isinstance(self.quantiles, type):
            arguments.settle(self, quantiles=Portable(self.quantiles))
        if not isinstance(self.quantiles, Portable | None):
            raise ModelError(
                "quantiles must map a level to a regressor, as in lambda level: QuantileRegressor(quantile=level)."
            )
        if self.terms is not None:
            arguments.settle(self, terms=Terms.of(self.terms))
        arguments.settle(self, folds=arguments.whole_number("folds", self.folds, 1))

    def _cross_fitted(self) -> QuantileBalancing | None:
        """The same set with five random folds, or None if it is cross-fitted already or allows no confounding.

        The usual folds follow the covariates' ranks, and an interval must not depend on a covariate's sign.
        """
        if self.folds > 1 or self.gamma == 1:
            return None
        cross_fitted = copy.copy(self)
        arguments.settle(cross_fitted, folds=5, _has_random_folds=True)
        return cross_fitted

    @Declaration(blocks=True, exempt_totals=True, cross_fitted=_cross_fitted)
    def rows(self, arm: Arm) -> Rows:
        view = view_of(arm)
        data = view.data
        sign = SIGNS[arm.side]
        settings = (data.place, sign, self._ratios(), self.terms, self.quantiles, self.folds, self._has_random_folds)
        if settings not in view.held_fixed.quantiles:
            view.held_fixed.quantiles[settings] = self._balanced_terms(data, sign)
        balanced = view.held_fixed.quantiles[settings]
        terms = balanced.matrix[data.observations]
        totals = (arm.sample_weights * arm.nominal) @ terms
        return Rows(terms, totals, totals, balanced.names)

    def _balanced_terms(self, arm: ArmData, sign: int) -> BalancedTerms:
        """The constant and the standardised quantile, for every observation of the sample.

        ``sign`` is 1 for the arm's upper bound and -1 for its lower. Observations at which the estimand's coefficient
        is negative need the quantile of the other bound, so they have two terms of their own.
        """
        design = design_of(arm, self.terms, pretreatment=True)
        training = arm.find_training_data()
        is_negative = np.zeros(training.sample.n, bool) if arm.scale is None else arm.scale < 0
        folds = self._assigned_folds(training, design)
        strata = [(~is_negative, sign, ""), (is_negative, -sign, " where negative")]

        columns = {}
        for in_stratum, stratum_sign, suffix in strata:
            members = training.observations[in_stratum[training.observations]]
            if not len(members):
                continue
            indicator = in_stratum.astype(float)
            columns[CONSTANT + suffix] = indicator
            upper_share = _share_at_upper_limit(self._ratios())
            if not upper_share:
                continue
            quantile_level = 1 - upper_share if stratum_sign > 0 else upper_share
            quantile = self._quantile(arm, training, design, folds, quantile_level)
            sd = quantile[members].std()
            if sd > 1e-7 * training.values.std():
                columns["quantile" + suffix] = indicator * (quantile - quantile[members].mean()) / sd
        return BalancedTerms(np.column_stack(list(columns.values())), list(columns))

    def _assigned_folds(self, training: TrainingData, design: Design) -> Ints:
        """The fold of each observation that the quantile is fitted to."""
        if self._has_random_folds:
            return random_folds(training.sample, np.random.default_rng(0), self.folds)[training.observations]
        return assign_folds(training.sample, features(design), training.observations, self.folds)

    def _quantile(self, arm: ArmData, training: TrainingData, design: Design, folds: Ints, level: float) -> Floats:
        """The fitted quantile of what the weights average, over the whole sample. It is 0 outside the arm."""
        sample, observations, values = training
        learner = self.quantiles.value(level) if isinstance(self.quantiles, Portable) else None
        quantile = np.zeros(sample.n)
        quantile[observations] = fitted_quantile(
            sample, design, observations, values, level, learner, splits(folds, self.folds)
        )
        if arm.scale is not None and arm.prediction is not None:
            # The weights average these residuals, and not the values that the quantile was fitted to.
            residuals = arm.measure.values - arm.prediction
            quantile[observations] += residuals[observations] - values
        return quantile

    @property
    def assumption(self) -> str:
        return f"{super().assumption} (sharpened by balancing a quantile)"


def _share_at_upper_limit(ratios: RatioRange) -> float:
    """The share of the observations whose odds ratios are greatest at a bound: ``1 / (1 + gamma)``."""
    if ratios.least < 1 < ratios.most:
        return (1 - ratios.least) / (ratios.most - ratios.least)
    return 0.0


def overfitting(model: QuantileBalancing, arm: ArmData) -> str:
    """A caution if the quantile has too many terms for the arm's size; otherwise empty.

    Overfitting lowers the quantile's pinball loss in its own sample, and narrows the bounds by the same share.
    """
    upper_share = _share_at_upper_limit(model._ratios())  # noqa: SLF001
    if model.folds > 1 or not upper_share:
        return ""
    observations = arm.find_training_data().observations
    basis = design_of(arm, model.terms, pretreatment=True).basis
    n_observations = len(observations)
    if optimism(basis.shape[1] - 1, n_observations, upper_share) <= _MOST_OPTIMISM:
        return ""
    # Some terms may be collinear within the arm. The rank is costly to find, so the columns were counted first.
    rank = orthonormaliser(basis[observations]).to_basis.shape[1]
    n_terms = rank - 1  # Every stabilised bound fits the constant.
    if optimism(n_terms, n_observations, upper_share) <= _MOST_OPTIMISM:
        return ""
    return (
        f"{model!r} fits {n_terms:,} terms to the {n_observations:,} observations of {arm.group.label}. The fitted "
        "quantile then follows the noise in their outcomes, and the bounds are too narrow. Use fewer terms"
        + python_only(", or cross-fit the quantile with folds=5.", ", or the odds-ratio model.")
    )
