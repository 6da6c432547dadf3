"""Outcome models for the augmented estimators (Zhao, Small and Bhattacharya, section 6.2)."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from cvxsens import arguments
from cvxsens.arrays import Floats, whitener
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
            self._binary = self.name == "logistic"
        else:
            self.learner = Portable(learners.private_copy(model, "outcome_model"))
            self.name, self._binary = type(model).__name__, hasattr(self.learner.value, "predict_proba")
            learners.warn_of_weights(self.learner.value, sample)
        if self._binary and not np.isin(sample.outcome[sample.responded], (0, 1)).all():
            raise DataError(
                f"outcome_model={self.name} needs an outcome of 0 and 1, and {sample.roles.outcome!r} has other "
                "values. Use 'linear' or a regressor."
            )

    def caution(self, sample: Sample, group: Group) -> str:
        """What to say if the full sample's logistic fit has no maximum; else empty."""
        if self.name != "logistic" or not (fit := _logit(sample, group).full).separated.any():
            return ""
        terms = listing(sample.covariates.terms_along(fit.drift)) if len(sample.covariates.varying) else "the constant"
        return (
            f"The logistic outcome model is separated on {terms} in {group.label}, so some predictions are 0 or 1 and "
            "others may be arbitrary. Use fewer terms, or " + argument("outcome_model", "linear") + "."
        )

    def adjust(self, draws: Draws, group: Group) -> Adjusted:
        sample = draws.sample
        # Working about the arm's mean keeps the residuals exact when the outcome is far from zero.
        centre = 0.0 if self._binary or self.learner else float(sample.outcome[group.with_outcome].mean())
        outcome = sample.outcome - centre
        predictions, failures = each_resample(draws, sample.n, lambda b: self._predict(draws, group, outcome, b))
        residuals = outcome[group.observations] - np.take(predictions, group.observations, axis=1)
        return Adjusted(residuals, centre + predictions, failures)

    def _predict(self, draws: Draws, group: Group, outcome: Floats, b: int) -> Floats:
        sample = draws.sample
        if self.learner is not None:
            predicted = learners.Training.of_resample(draws, b).predictions(
                self.learner.value, outcome, group.with_outcome, np.arange(sample.n), 2 if self._binary else 0
            )
            return predicted[:, 1] if self._binary else predicted
        basis, sample_weights = sample.covariates.basis, draws.sample_weights[b, group.with_outcome]
        to_seen, unseen = whitener(inside := basis[group.with_outcome], sample_weights + 1e-200)
        _require_identified(sample, group, unseen, (draws.sample_weights[b] > 0) & group.in_target)
        if not self._binary:
            moments = (sample_weights * outcome[group.with_outcome]) @ inside / (sample_weights.sum() or 1.0)
            return basis @ (to_seen @ (moments @ to_seen))
        logit = _logit(sample, group)
        coefficients, damped = logit.refit(None if draws.is_full else sample_weights[None])
        if damped and not damped[0].converged:
            raise DataError(f"The logistic outcome model did not converge in {group.label}. Use fewer terms.")
        return logit.probabilities(coefficients[0], basis)[1]


def _logit(sample: Sample, group: Group) -> BinaryLogit:
    arrays: Any = sample.covariates.basis, sample.outcome == 1, sample.sample_weights
    return sample.memo.once(
        ("outcome logit", group.code), lambda: BinaryLogit(*(each[group.with_outcome] for each in arrays))
    )


def _require_identified(sample: Sample, group: Group, unseen: Floats, needed: np.ndarray) -> None:
    if unseen.shape[1] and np.any(reach := np.abs(sample.covariates.basis[needed] @ unseen).max(axis=0) > 1e-5):
        terms = listing(sample.covariates.terms_along(unseen[:, reach].T))
        raise DataError(
            f"The outcome model cannot predict for the whole target population of {group.label}: that arm lacks a "
            f"level of {terms}, or has too few observations. Merge the level, or use fewer terms."
            + sample.table.spelling_hint(chain(*sample.covariates.sources))
        )
