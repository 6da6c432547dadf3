"""The sharp form of the marginal sensitivity model."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from cvxsens import arguments
from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.held_fixed import BalancedTerms
from cvxsens.arms.stage import OVERALL, Stage, StageName
from cvxsens.arms.view import SIGNS, Arm, View, design_of, view_of
from cvxsens.arrays import Bools, Floats, orthonormaliser
from cvxsens.cvx.portable import Portable
from cvxsens.data.design import CONSTANT
from cvxsens.data.labels import Labels
from cvxsens.data.sample import Sample
from cvxsens.data.terms import Terms, TermsLike
from cvxsens.errors import ModelError, python_only
from cvxsens.models.base import Description, call_text
from cvxsens.models.declarations import Declaration, RatioRange
from cvxsens.models.odds_ratio import OddsRatio
from cvxsens.models.staged_quantiles import QuantileFitter, terms_to_balance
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

    Where it holds at several stages or periods, each balances a transform of its own ``Q`` that keeps the bounds sharp.

    Parameters
    ----------
    gamma : float
        At least 1, which means no hidden confounding.
    below : float, optional
        As in `OddsRatio`. The levels are then ``1 - p`` and ``p``, for ``p = (1 - 1 / below) / (gamma - 1 / below)``.
    terms : str or list, optional
        What the quantile depends on; by default the study's covariates, or the terms of its stage.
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
        stage = data.stage.name
        sign = SIGNS[arm.side]
        fit_settings = (self._ratios(), self.terms, self.quantiles, self.folds, self._has_random_folds)
        settings = (data.place, stage.kind, sign, *fit_settings)
        if settings not in view.held_fixed.quantiles:
            view.held_fixed.quantiles[settings] = self._balanced_terms(view, sign)
        balanced = view.held_fixed.quantiles[settings][stage]
        terms = balanced.matrix.take(np.searchsorted(balanced.rows, data.observations), axis=0, mode="clip")
        totals = (arm.sample_weights * arm.nominal) @ terms
        return Rows(terms, totals, totals, balanced.names)

    def _balanced_terms(self, view: View, sign: int) -> dict[StageName, BalancedTerms]:
        """The constant and the standardised quantile, at each stage of the kind that the set is about.

        ``sign`` is 1 for the arm's upper bound and -1 for its lower. Observations at which the estimand's coefficient
        is negative need the quantile of the other bound, so they have two terms of their own.
        """
        data = view.data
        arm = data.find_whole_arm()
        if data.stage.name.kind == OVERALL:
            arm = arm.at(data.stage.name)
        own_stages = [stage for stage in arm.stages if stage.name.kind == data.stage.name.kind]
        models = _quantile_models(view, arm) | {stage.name: self for stage in own_stages}
        is_negative = np.zeros(len(arm), bool)
        shift: Floats | float = 0.0
        if data.scale is not None and data.prediction is not None:
            is_negative = data.scale[arm.observations] < 0
            # The weights average these residuals, and not the values that the quantile is fitted to.
            shift = arm.measure.values[arm.observations] - data.prediction[arm.observations] - arm.values

        columns: dict[StageName, dict[str, Floats]] = {stage.name: {} for stage in own_stages}
        for in_stratum, stratum_sign, suffix in [(~is_negative, sign, ""), (is_negative, -sign, " where negative")]:
            if not in_stratum.any():
                continue
            fitters = {name: _fitter(model, stratum_sign) for name, model in models.items() if _varies(model)}
            terms = terms_to_balance(arm, fitters, stratum_sign, shift)
            for stage in own_stages:
                standard = _standardised(terms.get(stage.name, {}), stage, in_stratum, 1e-7 * arm.values.std())
                columns[stage.name] |= {name + suffix: column for name, column in standard.items()}
        return {name: _in_order_of_rows(arm.at(name), its_columns) for name, its_columns in columns.items()}

    def _description(self, labels: Labels) -> Description:
        regression = "a linear model" if self.quantiles is None else "a machine-learning regression"
        detail = f"The outcome's quantiles came from {regression}"
        if isinstance(self.terms, Terms):
            detail += f" in {labels.terms(self.terms) or 'the constant alone'}"
        else:
            detail += " in the same terms as the weights"
        if self.folds > 1:
            detail += f", cross-fitted in {self.folds} folds"
        title = "the marginal sensitivity model with quantile balancing"
        return Description(title, "Tan, 2006; Dorn and Guo, 2023", detail + ".")


def _quantile_models(view: View, arm: ArmData) -> dict[StageName, QuantileBalancing]:
    """For each stage of the arm at which the model balances a quantile, the first set that does."""
    models: dict[StageName, QuantileBalancing] = {}
    for stage in arm.stages:
        for model in view.sets_by_stage.get(stage.name, ()):
            if isinstance(model, QuantileBalancing):
                models.setdefault(stage.name, model)
    return models


def _varies(model: QuantileBalancing) -> bool:
    return _share_at_upper_limit(model._ratios()) > 0  # noqa: SLF001


def _fitter(model: QuantileBalancing, sign: int) -> QuantileFitter:
    ratios = model._ratios()  # noqa: SLF001
    upper_share = _share_at_upper_limit(ratios)
    return QuantileFitter(ratios, partial(_quantile, model, 1 - upper_share if sign > 0 else upper_share))


def _quantile(model: QuantileBalancing, level: float, arm: ArmData, training: Sample) -> Floats:
    design = design_of(arm, model.terms, pretreatment=True)
    if model._has_random_folds:  # noqa: SLF001
        folds = random_folds(training, np.random.default_rng(0), model.folds)[arm.observations]
    else:
        folds = assign_folds(training, features(design), arm.observations, model.folds)
    learner = model.quantiles.value(level) if isinstance(model.quantiles, Portable) else None
    return fitted_quantile(training, design, arm.observations, arm.values, level, learner, splits(folds, model.folds))


def _standardised(terms: Mapping[str, Floats], stage: Stage, in_stratum: Bools, least_sd: float) -> dict[str, Floats]:
    """The constant and those terms that vary, for the stratum's observations that went through a stage; else 0."""
    is_member = in_stratum[stage.columns]
    columns = {CONSTANT: is_member.astype(float)}
    for name, term in terms.items():
        values = term[stage.columns]
        if is_member.any() and values[is_member].std() > least_sd:
            columns[name] = is_member * (values - values[is_member].mean()) / values[is_member].std()
    return columns


def _in_order_of_rows(arm: ArmData, columns: Mapping[str, Floats]) -> BalancedTerms:
    order = np.argsort(arm.observations)
    return BalancedTerms(arm.observations[order], np.column_stack(list(columns.values()))[order], list(columns))


def _share_at_upper_limit(ratios: RatioRange) -> float:
    """The share of the observations whose odds ratios are greatest at a bound: ``1 / (1 + gamma)``."""
    if ratios.least < 1 < ratios.most:
        return (1 - ratios.least) / (ratios.most - ratios.least)
    return 0.0


def overfitting(model: QuantileBalancing, arm: ArmData) -> str:
    """A caution if the quantile has too many terms for the size of the whole arm at a stage; otherwise empty.

    Overfitting lowers the quantile's pinball loss in its own sample, and narrows the bounds by the same share.
    """
    upper_share = _share_at_upper_limit(model._ratios())  # noqa: SLF001
    if model.folds > 1 or not upper_share or not len(arm):
        return ""
    observations = arm.observations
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
