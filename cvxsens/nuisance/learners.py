"""Fitting a user's scikit-learn estimator, the same way on every run."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.data.design import Design
from cvxsens.data.sample import Sample
from cvxsens.errors import ModelError

_GLOBAL_STATE = threading.Lock()
_SMALL_CELL = 10


def private_copy(learner: object, role: str, method: str = "predict") -> Any:
    """An unfitted copy of a learner, with every unset ``random_state`` fixed."""
    try:
        from sklearn.base import clone
    except ImportError:
        raise ModelError(f"{role} needs scikit-learn. Install it with: pip install scikit-learn") from None
    if isinstance(learner, type):
        raise ModelError(f"{role} must be an estimator, not its class. Call it: {learner.__name__}().")
    if not (hasattr(learner, "fit") and hasattr(learner, method)):
        raise ModelError(f"{role} must be a scikit-learn estimator with fit and {method} methods, not {learner!r}.")
    copied = clone(learner, safe=False)
    settings = copied.get_params() if hasattr(copied, "get_params") else {}
    if unset := [name for name, value in settings.items() if name.endswith("random_state") and value is None]:
        copied.set_params(**dict.fromkeys(unset, 0))
    return copied


def features(design: Design) -> Floats:
    """The columns that a learner sees: those that vary, in their own units."""
    return design.matrix[:, design.varying] if len(design.varying) else np.ones((len(design.matrix), 1))


def fit_and_predict(
    learner: Any, sample: Sample, inputs: Floats, target: np.ndarray, train: Ints, test: Ints, classes: int = 0
) -> Floats:
    """Predictions for ``test``; with ``classes``, one column of probabilities for each. ``train`` may repeat rows."""
    model = private_copy(learner, "The learner", "predict_proba" if classes else "predict")
    # Forests and boosting draw rows by position, so the rows go in an order that the table's order cannot change.
    train = train[np.lexsort((sample.sample_weights[train], target[train], *inputs[train].T))]
    weights = {}
    if sample.roles.sample_weights is not None:
        step = f"{model.steps[-1][0]}__" if hasattr(model, "steps") else ""
        weights = {f"{step}sample_weight": sample.sample_weights[train]}
    try:
        with _seeded_globally():
            model.fit(inputs[train], target[train], **weights)
            if not classes:
                predictions = np.asarray(model.predict(inputs[test]), float).reshape(len(test))
            else:
                predictions = np.zeros((len(test), classes))
                seen = np.asarray(getattr(model, "classes_", np.unique(target[train])), int)
                predictions[:, seen] = model.predict_proba(inputs[test])
    except Exception as error:  # It is the user's own code, so it may raise anything.
        advice = " With sample_weights, its fit must take sample_weight." if weights else ""
        raise ModelError(f"{type(learner).__name__} raised {type(error).__name__}: {error}.{advice}") from error
    if not np.isfinite(predictions).all():
        raise ModelError(f"{type(learner).__name__} gave predictions that are not finite. Try another learner.")
    return predictions


@contextlib.contextmanager
def _seeded_globally() -> Iterator[None]:
    """Pin NumPy's global generator, which shuffled splitters and home-made learners draw from, and restore it."""
    with _GLOBAL_STATE:
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(0)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002


def assign_folds(inputs: Floats, counts: Floats, order_by: tuple[np.ndarray, ...], n_folds: int) -> Ints:
    """A fold for each row, from its values alone, so that row order, term order and units change nothing.

    Rows with the same inputs share a fold, which keeps the copies of a row together. A large cell of such rows, as
    categorical inputs give, is dealt out across the folds so that each has some to learn from.
    """
    cells, cell_of = np.unique(inputs, axis=0, return_inverse=True)
    key = np.zeros(len(cells), np.uint64)
    for column in cells.T:
        ranks = np.unique(column, return_inverse=True)[1].astype(np.uint64)
        key += _scramble(ranks + _scramble(ranks.sum(keepdims=True)))
    folds = np.argsort(np.argsort(key, kind="stable"))[cell_of]
    dealt = np.flatnonzero(np.bincount(cell_of, counts)[cell_of] > _SMALL_CELL)
    dealt = dealt[np.lexsort((*(values[dealt] for values in order_by), folds[dealt]))]
    folds[dealt] = np.arange(len(dealt))
    return folds % n_folds


def _scramble(values: np.ndarray) -> np.ndarray:
    """Whole numbers to others that look unrelated."""
    for odd in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        values = (values + np.uint64(1)) * np.uint64(odd)
        values ^= values >> np.uint64(32)
    return values


def splits(folds: Ints, n_folds: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Masks of the rows to fit and the rows to predict. One fold means no cross-fitting."""
    if n_folds == 1:
        return [(np.ones(len(folds), bool),) * 2]
    if len(np.unique(folds)) < 2:
        raise ModelError("There are too few distinct rows to cross-fit. Use folds=1.")
    return [(folds != fold, folds == fold) for fold in np.unique(folds)]
