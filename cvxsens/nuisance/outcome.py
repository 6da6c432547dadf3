"""Outcome models for the augmented estimators (Zhao, Small and Bhattacharya, section 6.2)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from cvxsens import arguments
from cvxsens.arrays import Bools, Floats, whitener, without_rounding
from cvxsens.cvx.portable import Portable
from cvxsens.data.draws import Draws, Group
from cvxsens.data.sample import Sample
from cvxsens.errors import CvxsensError, DataError, argument, listing
from cvxsens.nuisance import learners
from cvxsens.nuisance.composites import Estimator
from cvxsens.nuisance.logit import BinaryLogit
from cvxsens.nuisance.weighting import each_resample


@dataclass(frozen=True, eq=False)
class Adjusted:
    """The residuals that an arm's weights average, and every observation's prediction, in each resample."""

    values: Floats
    predictions: Floats
    failures: dict[int, CvxsensError]


class OutcomeModel:
    """``"linear"``, ``"logistic"`` or a scikit-learn estimator, fitted within an arm."""

    def __init__(self, model: str | Portable[Estimator], sample: Sample) -> None:
        self.learner: Portable[Estimator] | None = None
        if isinstance(model, str):
            self.name = arguments.choice("outcome_model", model, ("linear", "logistic"))
            self.is_binary = self.name == "logistic"
        else:
            learner = model.value
            self.learner = model
            self.name = type(learner).__name__
            self.is_binary = hasattr(learner, "predict_proba")
            learners.warn_of_weights(learner, sample)
        observed = sample.outcome[sample.responded]
        if self.is_binary and not np.isin(observed, (0, 1)).all():
            raise DataError(
                f"outcome_model={self.name} needs an outcome of 0 and 1, and {sample.roles.outcome!r} has other "
                "values. Use 'linear' or a regressor."
            )


class ArmOutcomeModel:
    """An `OutcomeModel` in one arm. A logistic one holds the full sample's fit, from which each resample starts."""

    def __init__(self, model: OutcomeModel, sample: Sample, group: Group) -> None:
        self._model = model
        self._sample = sample
        self._group = group
        self._logit = None
        if model.name == "logistic":
            fitted_to = group.with_outcome
            is_one = sample.outcome[fitted_to] == 1
            self._logit = BinaryLogit(sample.covariates.basis[fitted_to], is_one, sample.sample_weights[fitted_to])

    def caution(self) -> str:
        """A caution if the full sample's logistic fit has no maximum, and otherwise an empty string."""
        if self._logit is None or not self._logit.full.separated.any():
            return ""
        design = self._sample.covariates
        terms = "the constant"
        if len(design.varying) > 0:
            terms = listing(design.terms_along(self._logit.full.drift))
        return (
            f"The logistic outcome model is separated on {terms} in {self._group.label}, so some predictions are 0 or "
            "1 and others may be arbitrary. Use fewer terms, or " + argument("outcome_model", "linear") + "."
        )

    def adjust(self, draws: Draws) -> Adjusted:
        sample = self._sample
        in_arm = self._group.observations
        with_outcome = self._group.with_outcome
        centre = 0.0
        if self._model.name == "linear":
            # Working about the arm's mean keeps the residuals exact when the outcome is far from zero.
            centre = float(sample.outcome[with_outcome].mean())
        outcome = sample.outcome - centre
        predictions, failures = each_resample(draws, sample.n, partial(self._predict, draws, outcome))
        residuals = outcome[in_arm] - np.take(predictions, in_arm, axis=1)
        spread = outcome[with_outcome].std()
        return Adjusted(without_rounding(residuals, spread), centre + predictions, failures)

    def _predict(self, draws: Draws, outcome: Floats, b: int) -> Floats:
        """Every observation's prediction, from the fit to resample ``b``."""
        if self._model.learner is None:
            return self._predict_by_regression(draws, outcome, b)
        learner = self._model.learner.value
        training = learners.Training.of_resample(draws, b)
        train = self._group.with_outcome
        everyone = np.arange(self._sample.n)
        if self._model.is_binary:
            return training.probabilities(learner, outcome, train, everyone, n_classes=2)[:, 1]
        return training.predictions(learner, outcome, train, everyone)

    def _predict_by_regression(self, draws: Draws, outcome: Floats, b: int) -> Floats:
        group = self._group
        basis = self._sample.covariates.basis
        terms = basis[group.with_outcome]
        sample_weights = draws.sample_weights[b, group.with_outcome]
        whitening, null_space = whitener(terms, sample_weights + 1e-200)
        is_present = draws.sample_weights[b] > 0
        self._require_identified(null_space, is_present & group.in_target)
        if self._logit is None:
            # The whitened terms are orthonormal, so their least squares coefficients are their moments.
            total_weight = sample_weights.sum() or 1.0
            moments = (sample_weights * outcome[group.with_outcome]) @ terms / total_weight
            return basis @ (whitening @ (moments @ whitening))
        coefficients, damped = self._logit.refit(None if draws.is_full else sample_weights[None])
        if not all(fit.converged for fit in damped.values()):
            raise DataError(f"The logistic outcome model did not converge in {group.label}. Use fewer terms.")
        return self._logit.probabilities(coefficients[0], basis)[1]

    def _require_identified(self, null_space: Floats, needs_prediction: Bools) -> None:
        """Refuse if a prediction depends on a direction of the coefficients that the arm's data do not determine."""
        if null_space.size == 0:
            return
        design = self._sample.covariates
        effects = np.abs(design.basis[needs_prediction] @ null_space)
        matters = effects.max(axis=0) > 1e-5
        if not matters.any():
            return
        terms = listing(design.terms_along(null_space[:, matters].T))
        hint = self._sample.table.spelling_hint(chain(*design.sources))
        raise DataError(
            f"The outcome model cannot predict for the whole target population of {self._group.label}: that arm lacks "
            f"a level of {terms}, or has too few observations. Merge the level, or use fewer terms." + hint
        )
