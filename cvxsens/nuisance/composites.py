"""Reaching inside pipelines, searches and stacks: their seeds, their sample weights and their inner folds."""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from cvxsens.arrays import Floats, Ints

Estimator: TypeAlias = Any
"""Any object that follows scikit-learn's conventions. That library has no type for one."""


def settings(estimator: Estimator) -> dict[str, Any]:
    """Its own parameters, without those of the estimators that it holds."""
    return estimator.get_params(deep=False) if hasattr(estimator, "get_params") else {}


def components(value: object) -> Iterator[Estimator]:
    """An estimator and all that it holds, a search's candidates included. A frozen one is shared, so is not entered."""
    if hasattr(value, "fit") and not isinstance(value, type):
        yield value
        if type(value).__name__ != "FrozenEstimator":
            yield from components(settings(value))
    elif isinstance(value, Mapping):
        yield from components(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from components(item)


def pipeline_end(estimator: Estimator) -> Estimator:
    while hasattr(estimator, "steps"):
        _, estimator = estimator.steps[-1]
    return estimator


def last_step(estimator: Estimator) -> Estimator:
    """The estimator that makes the predictions of a pipeline or a search."""
    end = pipeline_end(estimator)
    is_search = {"estimator", "refit"}.issubset(settings(end))
    return last_step(end.estimator) if is_search else end


def complete_stacks(estimator: Estimator) -> None:
    """Name each stack's default final step, without which it denies that it can predict until it is fitted."""
    from sklearn.base import is_classifier
    from sklearn.linear_model import LogisticRegression, RidgeCV

    for component in components(estimator):
        parameters = settings(component)
        if "final_estimator" in parameters and parameters["final_estimator"] is None:
            default = LogisticRegression() if is_classifier(component) else RidgeCV()
            component.set_params(final_estimator=default)


def reseed(estimator: Estimator, offset: int) -> None:
    """Add ``offset`` to every ``random_state``. One that is unset counts as 0."""
    distinct = {id(component): component for component in components(estimator)}
    for component in distinct.values():
        parameters = settings(component)
        if "random_state" not in parameters:
            continue
        state = parameters["random_state"]
        if state is None or offset != 0:
            seed = int(state) if isinstance(state, int | np.integer) else 0
            component.set_params(random_state=(seed + offset) % 2**32)


def takes_weights(estimator: Estimator) -> bool:
    """Whether its last step takes sample weights, or holds a predictor that does."""
    last = last_step(estimator)
    if _has_weight_argument(last, "fit"):
        return True
    held = list(components(last))[1:]
    return any(takes_weights(component) for component in held if hasattr(component, "predict"))


def _has_weight_argument(estimator: Estimator, method: str) -> bool:
    if not hasattr(estimator, method):
        return False
    signature = inspect.signature(getattr(estimator, method))
    return "sample_weight" in signature.parameters


def unweighted_members(estimator: Estimator) -> list[str]:
    """The names of the estimators that vote or are stacked, and take no sample weights."""
    names = []
    for component in components(estimator):
        for _, member in settings(component).get("estimators", ()):
            predictor = last_step(member)
            if hasattr(predictor, "fit") and not takes_weights(predictor):
                names.append(type(predictor).__name__)
    return names


def holds_data_out(estimator: Estimator) -> bool:
    """Whether it validates on held-out observations, whose copies in the training set would inflate its score."""
    for component in components(estimator):
        parameters = settings(component)
        stops_early = parameters.get("early_stopping", parameters.get("n_iter_no_change"))
        if "cv" in parameters or stops_early:
            return True
    return False


def keep_together(estimator: Estimator, inputs: Floats, target: np.ndarray, units: Ints) -> None:
    """Have an estimator's own splitter keep each unit (a cluster, or all copies of an observation) in one fold.

    The splitter is shown the first observation of each unit, and the others follow that one.
    """
    from sklearn.base import is_classifier
    from sklearn.model_selection import check_cv
    from sklearn.pipeline import Pipeline

    while type(estimator) is Pipeline:
        _, estimator = estimator.steps[-1]
    parameters = settings(estimator)
    if "cv" not in parameters:
        return
    splitter = parameters["cv"]
    makes_its_own_folds = splitter is None or isinstance(splitter, int) or hasattr(splitter, "get_n_splits")
    _, firsts = np.unique(units, return_index=True)
    if len(firsts) == len(units) or not makes_its_own_folds:
        return
    firsts.sort()
    distinct_units = units[firsts]
    with warnings.catch_warnings():
        # A splitter may warn that it ignores the groups, or that few units begin with some class.
        warnings.simplefilter("ignore")
        try:
            splitter = check_cv(splitter, target[firsts], classifier=is_classifier(estimator))
            unit_splits = list(splitter.split(inputs[firsts], target[firsts], distinct_units))
        except ValueError:  # There are fewer units than folds.
            return

    def observations_of(positions: Ints) -> Ints:
        return np.flatnonzero(np.isin(units, distinct_units[positions]))

    splits = [[observations_of(train), observations_of(test)] for train, test in unit_splits]
    estimator.set_params(cv=splits)


def fit_weighted(estimator: Estimator, inputs: Floats, target: np.ndarray, weights: Floats) -> None:
    """Fit with the weights given to every step that takes them, whether or not the user has turned routing on."""
    from sklearn import config_context
    from sklearn.exceptions import UnsetMetadataPassedError

    all_components = list(components(estimator))
    is_composite = len(all_components) > 1
    can_route = all(hasattr(component, "get_metadata_routing") for component in all_components)
    if is_composite and can_route and takes_weights(estimator):
        # Some estimators, such as AdaBoost, refuse metadata routing and take weights only by keyword.
        refusals = (NotImplementedError, UnsetMetadataPassedError)
        with config_context(enable_metadata_routing=True), contextlib.suppress(*refusals):
            for component in all_components:
                _request_weights(component)
                _weight_scorers(component)
            estimator.fit(inputs, target, sample_weight=weights)
            return
    keywords = dict.fromkeys(_weight_keywords(estimator), weights)
    with config_context(enable_metadata_routing=False):
        estimator.fit(inputs, target, **keywords)


def _request_weights(component: Estimator) -> None:
    """Have its ``fit`` and ``score`` ask for the sample weights, unless the user has declined them."""
    for method in ("fit", "score"):
        routing = getattr(component.get_metadata_routing(), method, None)
        requests = getattr(routing, "requests", {})
        is_declined = requests.get("sample_weight") is False
        if _has_weight_argument(component, method) and not is_declined:
            # A component that only passes the weights on cannot ask for them itself.
            with contextlib.suppress(AttributeError, TypeError):
                set_request = getattr(component, f"set_{method}_request")
                set_request(sample_weight=True)


def _weight_scorers(component: Estimator) -> None:
    """If it cross-validates, have each of its scorers ask for the sample weights."""
    parameters = settings(component)
    if not {"cv", "scoring"}.issubset(parameters):
        return
    # LogisticRegressionCV makes its default scorer itself, and that asks for no weights.
    scoring = component._get_scorer() if hasattr(component, "_get_scorer") else parameters["scoring"]  # noqa: SLF001
    if isinstance(scoring, list | tuple | set):
        weighted = {name: _weighted_scorer(name) for name in scoring}
    elif isinstance(scoring, dict):
        weighted = {name: _weighted_scorer(scorer) for name, scorer in scoring.items()}
    else:
        weighted = _weighted_scorer(scoring)
    component.set_params(scoring=weighted)


def _weighted_scorer(scorer: object) -> Any:
    from sklearn.metrics import get_scorer, get_scorer_names

    if isinstance(scorer, str) and scorer in get_scorer_names():
        scorer = get_scorer(scorer)
    if hasattr(scorer, "set_score_request"):
        return scorer.set_score_request(sample_weight=True)
    return scorer


def _weight_keywords(estimator: Estimator) -> list[str]:
    """The keywords by which its steps take weights without routing. The last step is always given them."""
    if not hasattr(estimator, "steps"):
        is_search = last_step(estimator) is not estimator
        return _weight_keywords(estimator.estimator) if is_search else ["sample_weight"]
    *transformers, last = estimator.steps
    weighted_steps = [(name, step) for name, step in transformers if _has_weight_argument(step, "fit")]
    keywords = []
    for name, step in [*weighted_steps, last]:
        keywords += [f"{name}__{keyword}" for keyword in _weight_keywords(step)]
    return keywords
