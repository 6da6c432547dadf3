"""Conditional quantiles at any level from a user's learner."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats, Ints
from cvxsens.cvx.portable import Portable
from cvxsens.errors import ModelError, foreign_code
from cvxsens.nuisance import learners
from cvxsens.nuisance.composites import Estimator, pipeline_end
from cvxsens.nuisance.learners import Training

_KNOTS = 512
_OBSERVATIONS_AT_ONCE = 4096


class QuantileLearner:
    """A function from a quantile level to a regressor, an estimator whose quantile level can be set, or a forest."""

    def __init__(self, given: object) -> None:
        self._is_function = callable(given) and not isinstance(given, type) and not hasattr(given, "fit")
        self.is_forest = False
        if not self._is_function:
            given = learners.private_copy(given, "quantiles")
            self.is_forest = _has_leaves(pipeline_end(given))
        self._given: Portable[Estimator] = Portable(given)
        median_regressor = pipeline_end(self.at(0.5))
        self.name = type(median_regressor).__name__

    def at(self, quantile_level: float) -> Estimator:
        """The unfitted regressor for a quantile level. A forest is the same at every level."""

        def explained(error: Exception) -> ModelError:
            return ModelError(f"quantiles raised {type(error).__name__} at the level {quantile_level:g}: {error}")

        if self._is_function:
            with foreign_code(explained):
                returned = self._given.value(quantile_level)
                return learners.private_copy(returned, "What quantiles returns")
        learner = learners.private_copy(self._given.value, "quantiles")
        if not self.is_forest:
            _set_quantile_level(pipeline_end(learner), quantile_level)
        return learner


def _has_leaves(step: Estimator) -> bool:
    from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
    from sklearn.tree import DecisionTreeRegressor

    return isinstance(step, RandomForestRegressor | ExtraTreesRegressor | DecisionTreeRegressor)


def _set_quantile_level(step: Estimator, quantile_level: float) -> None:
    from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
    from sklearn.linear_model import QuantileRegressor

    if isinstance(step, GradientBoostingRegressor):
        step.set_params(loss="quantile", alpha=quantile_level)
    elif isinstance(step, HistGradientBoostingRegressor):
        step.set_params(loss="quantile", quantile=quantile_level)
    elif isinstance(step, QuantileRegressor):
        step.set_params(quantile=quantile_level)
    else:
        raise ModelError(
            f"quantiles cannot set the level of {type(step).__name__}. Pass scikit-learn's gradient boosting, forest "
            "or quantile regressor, or a function such as lambda level: QuantileRegressor(quantile=level, alpha=0)."
        )


class ForestQuantiles:
    """A quantile regression forest: quantiles of the training outcomes in an observation's leaves (Meinshausen, 2006).

    Outcomes are rounded up to a few hundred knots, which keeps the cost linear in the sample size. A training
    observation's own outcome is left out, or a deep forest would give it back as every quantile.
    """

    def __init__(self, forest: Estimator, training: Training, outcome: Floats, train: Ints) -> None:
        knot_levels = np.linspace(0, 1, _KNOTS)
        self._knots = np.unique(np.quantile(outcome[train], knot_levels, method="inverted_cdf"))
        self._bins = np.searchsorted(self._knots, outcome[train])
        self._weights = training.weights[train]
        positions = np.arange(len(train))
        self._position_in_train = np.full(len(outcome), -1)
        self._position_in_train[train] = positions
        with training.fitted(forest, outcome, train) as (fitted, inputs):
            self._forest = Portable(fitted)
            self._inputs = inputs
            leaves = self._leaves(train)
        weights_by_bin = sparse.csr_array((self._weights, (positions, self._bins)))
        self._leaf_weights = leaves.T @ self._weights
        self._leaf_histograms = (leaves.T @ weights_by_bin).tocsr()

    def at(self, quantile_level: float, observations: Ints) -> Floats:
        n_batches = len(observations) // _OBSERVATIONS_AT_ONCE + 1
        quantiles = []
        for batch in np.array_split(observations, n_batches):
            cumulative = np.cumsum(self._histograms(batch), axis=1)
            totals = cumulative[:, -1:]
            reaches_level = cumulative >= (quantile_level - 1e-9) * totals
            quantiles.append(self._knots[reaches_level.argmax(axis=1)])
        return np.concatenate(quantiles)

    def _leaves(self, observations: Ints) -> sparse.csr_array:
        """A matrix with a row for each observation and a column for each node, with a 1 at its leaf in every tree."""
        model = self._forest.value
        inputs = self._inputs.take(observations, axis=0)
        while hasattr(model, "steps"):
            if len(model) > 1:
                inputs = model[:-1].transform(inputs)
            model = model[-1]
        trees = getattr(model, "estimators_", [model])
        node_counts = np.array([tree.tree_.node_count for tree in trees])
        first_nodes = np.cumsum(node_counts) - node_counts
        n = len(observations)
        nodes = model.apply(inputs).reshape(n, len(trees)) + first_nodes
        row_starts = len(trees) * np.arange(n + 1)
        ones = np.ones(nodes.size)
        return sparse.csr_array((ones, nodes.ravel(), row_starts), shape=(n, node_counts.sum()))

    def _histograms(self, observations: Ints) -> Floats:
        """For each observation, the sum over the trees of the distribution of the other outcomes in its leaf."""
        positions = self._position_in_train[observations]
        own_weights = np.where(positions >= 0, self._weights[positions], 0.0)
        # Each leaf counts in inverse proportion to the weight of the other observations in it, if there are any.
        votes = self._leaves(observations)
        leaf_weights = self._leaf_weights[votes.indices]
        other_weights = leaf_weights - np.repeat(own_weights, np.diff(votes.indptr))
        has_others = other_weights > 1e-9 * leaf_weights
        votes.data = np.divide(1, other_weights, out=np.zeros_like(other_weights), where=has_others)
        histograms = (votes @ self._leaf_histograms).toarray()
        # Take out its own outcome. An observation that is alone in all its leaves keeps it, since there is no other.
        total_votes = votes.sum(axis=1)
        corrections = np.where(total_votes == 0, 1.0, -own_weights * total_votes)
        histograms[np.arange(len(observations)), self._bins[positions]] += corrections
        return histograms
