"""Outcome models for the augmented estimators (Zhao, Small and Bhattacharya, section 6.2)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from cvxsens import arguments
from cvxsens.arrays import Floats, whitener, without_rounding
from cvxsens.cvx.portable import Portable
from cvxsens.data.draws import Draws, Group
from cvxsens.data.sample import Sample
from cvxsens.errors import CvxsensError, DataError, argument, listing
from cvxsens.nuisance import learners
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

    def __init__(self, model: object, sample: Sample) -> None:
        self.learner: Portable[Any] | None = None
        if isinstance(model, str):
            self.name = arguments.choice("outcome_model", model, ("linear", "logistic"))
            self.is_binary = self.name == "logistic"
        else:
            self.learner = Portable(learners.private_copy(model, "outcome_model"))
            self.name, self.is_binary = type(model).__name__, hasattr(self.learner.value, "predict_proba")
            learners.warn_of_weights(self.learner.value, sample)
        if self.is_binary and not np.isin(sample.outcome[sample.responded], (0, 1)).all():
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
        """What to say if the full sample's logistic fit has no maximum; else empty."""
        if self._logit is None or not self._logit.full.separated.any():
            return ""
        design = self._sample.covariates
        terms = listing(design.terms_along(self._logit.full.drift)) if len(design.varying) else "the constant"
        return (
            f"The logistic outcome model is separated on {terms} in {self._group.label}, so some predictions are 0 or "
            "1 and others may be arbitrary. Use fewer terms, or " + argument("outcome_model", "linear") + "."
        )

    def adjust(self, draws: Draws) -> Adjusted:
        sample = self._sample
        in_arm = self._group.observations
        # Working about the arm's mean keeps the residuals exact when the outcome is far from zero.
        centre = float(sample.outcome[self._group.with_outcome].mean()) if self._model.name == "linear" else 0.0
        outcome = sample.outcome - centre
        predictions, failures = each_resample(draws, sample.n, partial(self._predict, draws, outcome))
        residuals = outcome[in_arm] - np.take(predictions, in_arm, axis=1)
        spread = outcome[self._group.with_outcome].std()
        return Adjusted(without_rounding(residuals, spread), centre + predictions, failures)

    def _predict(self, draws: Draws, outcome: Floats, b: int) -> Floats:
        """Every observation's prediction, from the fit to resample ``b``."""
        sample = self._sample
        group = self._group
        if self._model.learner is not None:
            training = learners.Training.of_resample(draws, b)
            n_classes = 2 if self._model.is_binary else 0
            everyone = np.arange(sample.n)
            predicted = training.predictions(
                self._model.learner.value, outcome, group.with_outcome, everyone, n_classes
            )
            return predicted[:, 1] if self._model.is_binary else predicted
        basis = sample.covariates.basis
        terms = basis[group.with_outcome]
        sample_weights = draws.sample_weights[b, group.with_outcome]
        to_seen, unseen = whitener(terms, sample_weights + 1e-200)
        _require_identified(sample, group, unseen, (draws.sample_weights[b] > 0) & group.in_target)
        if self._logit is None:
            moments = (sample_weights * outcome[group.with_outcome]) @ terms / (sample_weights.sum() or 1.0)
            return basis @ (to_seen @ (moments @ to_seen))
        coefficients, damped = self._logit.refit(None if draws.is_full else sample_weights[None])
        if damped and not damped[0].converged:
            raise DataError(f"The logistic outcome model did not converge in {group.label}. Use fewer terms.")
        return self._logit.probabilities(coefficients[0], basis)[1]


def _require_identified(sample: Sample, group: Group, unseen: Floats, needed: np.ndarray) -> None:
    if unseen.shape[1] and np.any(reach := np.abs(sample.covariates.basis[needed] @ unseen).max(axis=0) > 1e-5):
        terms = listing(sample.covariates.terms_along(unseen[:, reach].T))
        raise DataError(
            f"The outcome model cannot predict for the whole target population of {group.label}: that arm lacks a "
            f"level of {terms}, or has too few observations. Merge the level, or use fewer terms."
            + sample.table.spelling_hint(chain(*sample.covariates.sources))
        )
