"""The transformed outcome ``H`` of a doubly sharp score, and its cross-fitted mean ``k`` (Dorn, Guo and Kallus).

With ``q`` a quantile of the outcome ``Y``, ``H = q + gamma ** (sign * sign(Y - q)) * (Y - q)``. At the right quantile,
``k`` is the most extreme mean that the odds-ratio model allows the observations that are not in the arm; at any other,
it is more extreme still.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxsens.arrays import Bools, Floats, whitener
from cvxsens.cvx.portable import Portable
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample
from cvxsens.errors import DataError
from cvxsens.nuisance import learners
from cvxsens.nuisance.learners import Training
from cvxsens.nuisance.logit import BinaryLogit
from cvxsens.nuisance.quantile_learners import ForestQuantiles, QuantileLearner
from cvxsens.nuisance.quantiles import quantile_regression


class OutcomeMethods:
    """How a study's quantiles and means are fitted: by the user's learners, or else linearly."""

    def __init__(self, sample: Sample, quantiles: object, regression: object) -> None:
        self.sample = sample
        self.training = Training.of(sample, sample.covariates)
        self.is_binary = len(sample.outcome_values) == 2
        self.quantiles = None if quantiles is None else QuantileLearner(quantiles)
        self.regression = None
        self.classifies = False
        if regression is not None:
            learner = learners.private_copy(regression, "regression")
            self.regression = Portable(learner)
            self.classifies = learners.is_classifier(learner)
            if self.classifies:
                self._check_classifier(regression)
            learners.warn_of_weights(learner, sample)
        if self.quantiles is not None and not self.is_binary:
            learners.warn_of_weights(self.quantiles.at(0.5), sample)

    def _check_classifier(self, classifier: object) -> None:
        if not self.is_binary:
            raise DataError(
                f"regression={type(classifier).__name__} needs an outcome of 0 and 1, and "
                f"{self.sample.roles.outcome!r} has other values. Use a regressor."
            )
        learners.private_copy(classifier, "regression", "predict_proba")  # This refuses one with no probabilities.

    @property
    def refits_learners(self) -> bool:
        """Whether each gamma costs a learner's fit, or a pass through a forest."""
        has_learner = self.quantiles is not None or self.regression is not None
        return has_learner and not self.is_binary

    @property
    def words(self) -> str:
        """The methods, as a printed result names them."""
        means = "logistic" if self.is_binary else "linear"
        if self.regression is not None:
            means = type(self.regression.value).__name__
        if self.is_binary:
            return f"means: {means}"
        quantiles = "linear" if self.quantiles is None else self.quantiles.name
        return f"quantiles: {quantiles}; means: {means}"


@dataclass(frozen=True, eq=False)
class WorstCase:
    """What one fold of one arm gives for a gamma and a sign."""

    transformed: Floats
    """``H``, for the fold's observations in the arm."""
    mean: Floats
    """``k``, for all the fold's observations."""
    quantile: Floats | None = None
    """``q``, for all the arm's observations, if a quantile regression was needed."""


def _transformed(outcome: Floats, quantile: Floats, gamma: float, sign: int) -> Floats:
    excess = outcome - quantile
    factors = np.where(sign * excess > 0, gamma, 1 / gamma)
    return quantile + factors * excess


class ArmFold:
    """One arm's fits to the observations outside one fold. Those that gamma does not change are made once, here.

    ``train`` lists the arm's observations outside the fold, ``test`` all those in the fold, and ``held_out`` the arm's
    observations in the fold.
    """

    def __init__(self, methods: OutcomeMethods, group: Group, train: Bools, test: Bools) -> None:
        sample = methods.sample
        self._in_arm = np.sort(group.observations)
        self.train = self._in_arm[train[self._in_arm]]
        self.test = np.flatnonzero(test)
        self.held_out = np.flatnonzero(test & (sample.codes == group.code))
        self._whitening, _ = whitener(sample.covariates.basis[self.train], sample.sample_weights[self.train])
        self._forest = None
        if methods.is_binary:
            self._fitted_mean = self._probability(methods)
            return
        self._fitted_mean = self._mean(methods, sample.outcome)
        if methods.quantiles is not None and methods.quantiles.is_forest:
            self._forest = ForestQuantiles(methods.quantiles.at(0.5), methods.training, sample.outcome, self.train)

    def worst_case(self, methods: OutcomeMethods, gamma: float, sign: int, guess: Floats | None) -> WorstCase:
        """Fit ``H`` and ``k``. The ``guess`` is another fold's quantile, which only warm-starts a linear fit."""
        sample = methods.sample
        quantile_level = gamma / (1 + gamma) if sign > 0 else 1 / (1 + gamma)
        if methods.is_binary:
            return self._binary_worst_case(sample, quantile_level, gamma, sign)
        if gamma == 1:
            return WorstCase(sample.outcome[self.held_out], self._fitted_mean)
        # The training observations' H comes from this fold's quantile, so that k never sees an outcome of the fold.
        quantile = self._quantile(methods, quantile_level, guess)
        transformed = np.zeros(sample.n)
        transformed[self._in_arm] = _transformed(sample.outcome[self._in_arm], quantile, gamma, sign)
        return WorstCase(transformed[self.held_out], self._mean(methods, transformed), quantile)

    def _binary_worst_case(self, sample: Sample, quantile_level: float, gamma: float, sign: int) -> WorstCase:
        """With two outcome values, the probability of the greater gives both the quantile and ``k``."""
        low, high = sample.outcome_values
        probability = self._fitted_mean
        # A saturated model can give exactly 1 - quantile_level, and rounding must not decide the side.
        quantile = np.where(probability > 1 - quantile_level + 1e-9, high, low)
        if_high = _transformed(high, quantile, gamma, sign)
        if_low = _transformed(low, quantile, gamma, sign)
        mean = probability * if_high + (1 - probability) * if_low
        positions = np.searchsorted(self.test, self.held_out)
        transformed = _transformed(sample.outcome[self.held_out], quantile[positions], gamma, sign)
        return WorstCase(transformed, mean)

    def _quantile(self, methods: OutcomeMethods, quantile_level: float, guess: Floats | None) -> Floats:
        """The outcome's conditional quantile at each of the arm's observations."""
        outcome = methods.sample.outcome
        training_outcome = outcome[self.train]
        if np.ptp(training_outcome) == 0:
            return np.full(len(self._in_arm), training_outcome[0])
        if self._forest is not None:
            return self._forest.at(quantile_level, self._in_arm)
        if methods.quantiles is not None:
            learner = methods.quantiles.at(quantile_level)
            return methods.training.predictions(learner, outcome, self.train, self._in_arm)
        return self._linear_quantile(methods.sample, quantile_level, guess)

    def _linear_quantile(self, sample: Sample, quantile_level: float, guess: Floats | None) -> Floats:
        outcome = sample.outcome[self.train]
        weights = sample.sample_weights[self.train]
        centre = outcome.mean()
        spread = outcome.std()
        standardised = (outcome - centre) / spread
        basis = sample.covariates.basis[self._in_arm] @ self._whitening
        positions = np.searchsorted(self._in_arm, self.train)
        training_basis = basis[positions]
        start = None
        if guess is not None:
            # The basis is orthonormal, so these moments are the coefficients that come closest to the guess.
            weighted_guess = weights * (guess[positions] - centre) / spread
            start = weighted_guess @ training_basis / weights.sum()
        coefficients = quantile_regression(training_basis, standardised, weights, quantile_level, start)
        return centre + (spread * basis) @ coefficients

    def _mean(self, methods: OutcomeMethods, values: Floats) -> Floats:
        """The regression of ``values`` on the covariates, at each of the fold's observations."""
        if methods.regression is not None:
            return methods.training.predictions(methods.regression.value, values, self.train, self.test)
        basis = methods.sample.covariates.basis
        weights = methods.sample.sample_weights[self.train]
        centre = np.average(values[self.train], weights=weights)
        deviations = values[self.train] - centre
        moments = (weights * deviations) @ basis[self.train] / weights.sum()
        coefficients = self._whitening @ (moments @ self._whitening)
        return centre + basis[self.test] @ coefficients

    def _probability(self, methods: OutcomeMethods) -> Floats:
        """The predicted probability of the greater of the outcome's two values."""
        sample = methods.sample
        is_high = sample.outcome == sample.outcome_values[1]
        labels = is_high[self.train]
        if len(np.unique(labels)) == 1:
            return np.full(len(self.test), float(labels[0]))
        if methods.regression is None:
            basis = sample.covariates.basis @ self._whitening
            logit = BinaryLogit(basis[self.train], labels, sample.sample_weights[self.train])
            return logit.probabilities(logit.full.coefficients, basis[self.test])[1]
        if methods.classifies:
            classifier = methods.regression.value
            classes = is_high.astype(int)
            return methods.training.probabilities(classifier, classes, self.train, self.test, n_classes=2)[:, 1]
        predictions = self._mean(methods, is_high.astype(float))
        return np.clip(predictions, 0, 1)


@dataclass(frozen=True, eq=False)
class CrossFit:
    """Every weighted arm's fits, by its code, with each observation's odds against its own arm."""

    methods: OutcomeMethods
    folds: dict[int, list[ArmFold]]
    odds_against: Floats

    def unseen(self, code: int, gamma: float, sign: int) -> Floats:
        """Each observation's term in the bound on the total potential outcome, under an arm, of those outside it.

        The term is ``k`` outside the arm, and ``odds_against * (H - k)`` inside it.
        """
        terms = np.zeros(len(self.odds_against))
        guess = None
        for fold in self.folds[code]:
            worst = fold.worst_case(self.methods, gamma, sign, guess)
            terms[fold.test] = worst.mean
            residuals = worst.transformed - terms[fold.held_out]
            terms[fold.held_out] = self.odds_against[fold.held_out] * residuals
            guess = worst.quantile
        return terms
