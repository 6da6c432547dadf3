"""Doubly sharp bounds under the odds-ratio model (Dorn, Guo and Kallus): their table and their sensitivity value."""

from __future__ import annotations

import math
import re
import secrets
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cvxsens import arguments
from cvxsens.analyses.context import describe
from cvxsens.analyses.cross_fitting import CrossFittedEstimator
from cvxsens.analyses.e_values import e_values
from cvxsens.analyses.methods import model_in_words
from cvxsens.analyses.search import FARTHEST, Family, Hypothesis, Path, first_crossing
from cvxsens.analyses.sharp_cautions import method_notes, require_supported, table_notes, thin_tail
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.data.labels import CLASS_NAME, spaced
from cvxsens.errors import ModelError, warned
from cvxsens.intervals.options import Options
from cvxsens.intervals.wald import Wald
from cvxsens.models.base import name_of
from cvxsens.models.odds_ratio import OddsRatio
from cvxsens.models.scoped import scoped_sets
from cvxsens.nuisance.fits import Fits
from cvxsens.nuisance.worst_outcome import OutcomeMethods
from cvxsens.results.context import Context
from cvxsens.results.methods import Methods, Model, of_family
from cvxsens.results.report import percent
from cvxsens.results.sensitivity_value import SensitivityValue
from cvxsens.results.sharp import SharpTable

_OWN_FOLDS = r", cross-fitted in \d+ folds"
"""What a `Propensity` says of its folds, whose place the estimator's take."""


def doubly_sharp(
    arms: Arms,
    estimand: Estimand,
    gammas: Iterable[float],
    folds: object,
    repeats: object,
    quantiles: object,
    regression: object,
    options: Options,
) -> SharpTable:
    require_supported(arms)
    models = Family.of(OddsRatio).along(gammas, "gammas")
    gammas = arguments.numbers("gammas", models.keys)
    n_folds = arguments.whole_number("folds", folds, 1)
    n_splits = arguments.whole_number("repeats", repeats, 1)
    if options.seed is None:
        options = replace(options, seed=secrets.randbelow(2**32))
    methods = OutcomeMethods(arms.sample, quantiles, regression)

    estimator = CrossFittedEstimator(arms, estimand, methods, n_folds, n_splits, options)
    context = _context_of(estimator)
    rows = list(map(_row, gammas, estimator.along(gammas)))
    notes = table_notes(estimator, gammas)
    return SharpTable(
        parameter="gamma",
        level=options.level,
        n_boot=0,
        seed=options.seed,
        interval="wald",
        folds=n_folds,
        repeats=n_splits,
        _context=replace(context, notes=(*context.notes, *notes), models=_in_words(gammas, arms)),
        _frame=pd.DataFrame(rows),
        _method=_method_lines(estimator),
        _scores=estimator.scores,
        _search=_Search(estimator, context, gammas).sensitivity_value,
    )


def _context_of(estimator: CrossFittedEstimator) -> Context:
    """The study's description, with the cross-fitted weights and estimate in place of its own."""
    arms = estimator.arms
    recipe = replace(arms.fits.recipe, outcome_model=None, stabilized=True)
    cross_fitted = Arms(Fits(recipe, arms.fits.draws, estimator.nominal), arms.question)
    context = describe(cross_fitted, estimator.estimand, None)
    return replace(
        context,
        weighting=re.sub(_OWN_FOLDS, "", context.weighting),
        estimate=estimator.at(1.0).lower,
        notes=(*context.notes, *method_notes(estimator)),
        methods=_methods(estimator, context.methods),
        glossary=context.glossary | {name: spaced(name) for name in re.findall(CLASS_NAME, estimator.methods.words)},
    )


def _in_words(gammas: Iterable[float], arms: Arms) -> dict[str, Model]:
    models = map(OddsRatio, gammas)
    return {name_of(model): model_in_words(scoped_sets(model), arms.sample) for model in models}


def _methods(estimator: CrossFittedEstimator, of_study: Methods) -> Methods:
    outcome_fits = re.sub(CLASS_NAME, lambda name: spaced(name[0]), estimator.methods.words)
    sentences = [
        "We used the doubly sharp estimator of the bounds (Dorn, Guo and Kallus, 2025), which augments the weights "
        f"with regressions of the outcome ({outcome_fits})."
    ]
    if estimator.n_folds > 1:
        sentences.append(f"The fits were cross-fitted in {estimator.n_folds} folds.")
    if estimator.n_splits > 1:
        sentences.append(f"We took the median over {estimator.n_splits} random splits (Chernozhukov et al., 2018).")
    variance = "" if estimator.arms.sample.clusters is None else ", with a variance that allows for the clusters"
    interval = f"The {percent(estimator.options.level)} confidence intervals are Wald intervals{variance}."
    study = tuple(re.sub(_OWN_FOLDS, "", sentence) for sentence in of_study.study)
    return replace(of_study, study=study, estimator=tuple(sentences), stages=(*of_study.stages, interval))


def _method_lines(estimator: CrossFittedEstimator) -> tuple[tuple[str, str], ...]:
    method = "doubly sharp, with a Wald interval"
    if estimator.n_folds > 1:
        method += f"; cross-fitted in {estimator.n_folds} folds, seed {estimator.options.seed}"
    else:
        method += "; not cross-fitted"
    if estimator.n_splits > 1:
        method += f"; median of {estimator.n_splits} splits"
    return ("Method", method), ("Outcome fits", estimator.methods.words)


def _row(gamma: float, wald: Wald) -> dict[str, object]:
    return {
        "value": gamma,
        "lower": wald.lower,
        "upper": wald.upper,
        "ci_lower": wald.ci_lower,
        "ci_upper": wald.ci_upper,
        "n_feasible": 0,
        "status": "failed" if wald.trouble else "optimal",
        "n_failed": 0,
        "solver": "doubly sharp",
        "model": name_of(OddsRatio(gamma)),
        "percentile_lower": np.nan,
        "percentile_upper": np.nan,
    }


@dataclass(frozen=True, eq=False)
class _Search:
    """The search for a table's sensitivity value, with the table's own fits."""

    estimator: CrossFittedEstimator
    context: Context
    tabulated_gammas: list[float]

    def sensitivity_value(self, null: object, margin: object) -> SensitivityValue:
        estimator = self.estimator
        estimand = estimator.estimand
        options = estimator.options
        estimate = self.context.estimate
        hypothesis = Hypothesis.of(estimand.null, null, margin)
        point_value = self._crossing(hypothesis, lambda wald: (wald.lower, wald.upper))
        interval_value = self._crossing(hypothesis, lambda wald: (wald.ci_lower, wald.ci_upper), guess=point_value)
        value = min(interval_value, point_value)
        shown = min(value, FARTHEST)

        notes = warned([thin_tail(estimator, shown)])
        if point_value == math.inf:
            notes.append(f"The search ended at gamma = {FARTHEST:g}.")
        if hypothesis.margin is not None and abs(estimate - hypothesis.null) > hypothesis.margin:
            notes.append("The effect lies outside the margin from the start, so this is no evidence of equivalence.")
        e_value = e_values(
            estimator.arms, estimand, estimate, hypothesis.targets, options.level, estimator.unconfounded
        )
        context = replace(self.context, models=_in_words([shown], estimator.arms))
        return SensitivityValue(
            value=value,
            point_value=point_value,
            parameter="gamma",
            null=hypothesis.null,
            margin=hypothesis.margin,
            model=name_of(OddsRatio(shown)),
            level=options.level,
            n_boot=0,
            n_feasible=0,
            n_failed=0,
            seed=options.seed,
            interval="wald",
            point_e_value=e_value.of_estimate,
            e_value=e_value.of_interval,
            _family="OddsRatio(gamma)",
            _family_in_words=of_family(list(_in_words([1, 2], estimator.arms).values()), {"gamma": np.array([1, 2])}),
            _context=replace(context, notes=(*context.notes, *notes, *e_value.notes)),
            _method=_method_lines(estimator),
            _e_value_text=e_value.text,
        )

    def _crossing(
        self, hypothesis: Hypothesis, endpoints_of: Callable[[Wald], tuple[float, float]], guess: float | None = None
    ) -> float:
        """The least gamma at which these endpoints, the bounds' or the interval's, reach the null."""

        def gap(gamma: float) -> float:
            wald = self.estimator.at(gamma)
            if wald.trouble:  # A step may overshoot to where a ratio has no meaning. That is past the null.
                return -math.inf
            return hypothesis.gap(endpoints_of(wald))

        methods = self.estimator.methods
        if methods.refits_learners:  # Such a learner is slow, and its bounds are too rough for a fine root.
            precision = 1e-3
            scan_steps = 4
        else:
            precision = 1e-5
            scan_steps = 16 if methods.is_binary else 6
        # The fitted quantiles jump as gamma grows, so the endpoints are not monotone, and may cross more than once.
        stop = min((gamma for gamma in self.tabulated_gammas if gap(gamma) <= 0), default=FARTHEST)
        gamma = first_crossing(gap, Path(1.0, stop), precision, guess, scan_steps)
        if math.isfinite(gamma):
            trouble = self.estimator.at(gamma).trouble
            if trouble:
                raise ModelError(f"The search reached gamma = {gamma:.4g} before the null. " + trouble)
        return gamma
