"""The one place that fits a user's scikit-learn estimator, for scores, outcomes and quantiles alike."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats, Ints
from cvxsens.data.design import CONSTANT, Design
from cvxsens.data.draws import Draws
from cvxsens.data.sample import Sample
from cvxsens.errors import ModelError, foreign_code, listing, warn
from cvxsens.nuisance import composites
from cvxsens.nuisance.composites import Estimator
from cvxsens.nuisance.folds import shuffled

Inputs: TypeAlias = Floats | pd.DataFrame
"""What a learner sees: an array, or a table if it picks its columns by name."""

_GLOBAL_STATE = threading.RLock()
_FAR_FROM_ONE = 3.0


def private_copy(learner: object, role: str, method: str = "predict") -> Estimator:
    """An unfitted copy of a learner, with every unset ``random_state`` fixed."""
    try:
        from sklearn.base import clone
    except ImportError:
        raise ModelError(f"{role} needs scikit-learn. Install it with: pip install scikit-learn") from None
    if isinstance(learner, type):
        raise ModelError(f"{role} must be an estimator, not its class. Call it: {learner.__name__}().")
    copied = clone(learner, safe=False) if hasattr(learner, "fit") else None
    composites.complete_stacks(copied)
    if not hasattr(copied, method):
        raise ModelError(f"{role} must be a scikit-learn estimator with fit and {method} methods, not {learner!r}.")
    composites.reseed(copied, 0)
    return copied


def is_classifier(learner: Estimator) -> bool:
    from sklearn.base import ClassifierMixin

    return hasattr(learner, "predict_proba") or isinstance(composites.last_step(learner), ClassifierMixin)


def warn_of_weights(learner: Estimator, sample: Sample) -> None:
    """Warn if the sample weights will act on a learner otherwise than on an unpenalised regression."""
    if sample.roles.sample_weights is None:
        return
    mean = sample.sample_weights.mean()
    if not 1 / _FAR_FROM_ONE <= mean <= _FAR_FROM_ONE:
        warn(
            f"The sample_weights {sample.roles.sample_weights!r} have a mean of {mean:.3g}. {type(learner).__name__} "
            "takes them as counts of observations, so their scale changes the strength of any penalty that it has. "
            "Unless they are counts, divide them by their mean."
        )
    members = composites.unweighted_members(learner)
    if members:
        warn(f"{listing(members)} cannot take sample_weights, so that part of the learner is fitted without them.")


def features(design: Design) -> Floats:
    """The columns that a learner sees: those that vary, in their own units."""
    if len(design.varying) == 0:
        return np.ones((len(design.matrix), 1))
    return design.matrix[:, design.varying]


@dataclass(frozen=True, eq=False)
class Training:
    """What learners are fitted to. Each array has an entry for every observation of the sample."""

    sample: Sample
    design: Design
    counts: Floats
    weights: Floats
    seed: int = 0
    """Another value gives another run of a random learner."""

    @classmethod
    def of(cls, sample: Sample, design: Design, seed: int = 0) -> Training:
        return cls(sample, design, np.ones(sample.n), sample.sample_weights, seed)

    @classmethod
    def of_resample(cls, draws: Draws, b: int) -> Training:
        return cls(draws.sample, draws.sample.covariates, draws.counts[b], draws.weights_per_copy)

    @cached_property
    def inputs(self) -> Floats:
        return features(self.design)

    def predictions(self, learner: Estimator, target: np.ndarray, train: Ints, test: Ints) -> Floats:
        """Fit a regressor to ``train``, and predict for ``test``."""
        with self.fitted(learner, target, train) as (model, inputs):
            predicted = model.predict(inputs.take(test, axis=0))
            predictions = np.asarray(predicted, float).reshape(len(test))
        _require_finite(predictions, learner)
        return predictions

    def probabilities(self, learner: Estimator, target: np.ndarray, train: Ints, test: Ints, n_classes: int) -> Floats:
        """Fit a classifier to ``train``, and give a column of probabilities in ``test`` for each class."""
        probabilities = np.zeros((len(test), n_classes))
        present = train[self.counts[train] > 0]
        with self.fitted(learner, target, train) as (model, inputs):
            classes_seen = getattr(model, "classes_", np.unique(target[present]))
            columns = np.asarray(classes_seen, int)
            probabilities[:, columns] = model.predict_proba(inputs.take(test, axis=0))
        _require_finite(probabilities, learner)
        return probabilities

    @contextlib.contextmanager
    def fitted(self, learner: Estimator, target: np.ndarray, train: Ints) -> Iterator[tuple[Estimator, Inputs]]:
        """A fitted copy of the learner, and all inputs in the form that it takes.

        While it is in use its randomness is pinned, and its errors are explained.
        """
        model = private_copy(learner, "The learner", "fit")
        composites.reseed(model, self.seed)
        observations, weights = self._training_set(model, self._shuffled(target, train))
        units = observations if self.sample.clusters is None else self.sample.clusters[observations]

        def fit(inputs: Inputs) -> None:
            training_inputs = inputs.take(observations, axis=0)
            if weights is None:
                model.fit(training_inputs, target[observations])
            else:
                composites.fit_weighted(model, training_inputs, target[observations], weights)

        def explained(error: Exception) -> ModelError:
            message = f"{type(learner).__name__} raised {type(error).__name__}: {error}."
            if weights is not None and not composites.takes_weights(model):
                message += " With sample_weights, its fit must take sample_weight."
            if "column" in str(error):
                message += f" Its columns are {listing(self._named_inputs(model))}."
            return ModelError(message)

        with foreign_code(explained), _seeded_globally(self.seed):
            inputs: Inputs = self.inputs
            composites.keep_together(model, inputs[observations], target[observations], units)
            try:
                fit(inputs)
            except Exception:  # Nothing tells in advance whether a learner indexes an array or names its columns.
                inputs = self._named_inputs(model)
                fit(inputs)
            yield model, inputs

    def _named_inputs(self, model: Estimator) -> pd.DataFrame:
        """The expanded terms by name. A category that the learner names is one column of codes in place of dummies."""
        design = self.design
        learner_text = repr([composites.settings(component) for component in composites.components(model)])
        columns: dict[Hashable, Floats] = {}
        for position, term in enumerate(design.terms):
            name = design.names[position]
            sources = design.sources[position]
            values = design.matrix[:, position]
            is_dummy_of_one_column = "[T." in name and ":" not in term and len(sources) == 1
            if is_dummy_of_one_column and repr(sources[0]) in learner_text:
                category = sources[0]
                code = 1 + position - design.terms.index(term)  # The reference level has the code 0.
                columns[category] = columns.get(category, 0) + code * values
            elif term != CONSTANT:
                columns[name] = values
        return pd.DataFrame(columns)

    def _shuffled(self, target: np.ndarray, train: Ints) -> Ints:
        """The observations of ``train`` that are present, in the order in which a learner sees them.

        Inner folds are often contiguous blocks, so the order is random, except that each cluster stays together.
        """
        present = train[self.counts[train] > 0]
        columns = [self.counts[present], self.weights[present], target[present], *self.inputs[present].T]
        clusters = None if self.sample.clusters is None else self.sample.clusters[present]
        return present[shuffled(columns, clusters, self.seed)]

    def _training_set(self, model: Estimator, observations: Ints) -> tuple[Ints, Floats | None]:
        """The observations, with the copies of each adjacent, and their weights if the learner is to have any.

        A learner that holds data out gets a weight in place of copies, if it takes one.
        """
        counts = self.counts[observations]
        takes_weights = composites.takes_weights(model)
        if takes_weights and composites.holds_data_out(model) and not composites.unweighted_members(model):
            weights: Floats = counts * self.weights[observations]
        else:
            observations = np.repeat(observations, counts.astype(int))
            weights = self.weights[observations]
        has_sample_weights = self.sample.roles.sample_weights is not None
        if has_sample_weights or (takes_weights and np.any(weights != 1)):
            return observations, weights
        return observations, None


def _require_finite(predictions: Floats, learner: Estimator) -> None:
    if not np.isfinite(predictions).all():
        raise ModelError(f"{type(learner).__name__} gave predictions that are not finite. Try another learner.")


@contextlib.contextmanager
def _seeded_globally(seed: int) -> Iterator[None]:
    """Pin NumPy's global generator, which shuffled splitters and home-made learners draw from, and restore it."""
    with _GLOBAL_STATE:
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002
