"""Doubly sharp bounds under the odds-ratio model (Dorn, Guo and Kallus)."""

from __future__ import annotations

import contextlib
import math
import re
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cvxsens import arguments
from cvxsens.analyses.cautions import leaves_range
from cvxsens.analyses.context import describe
from cvxsens.analyses.cross_fitting import cross_fit, unseen_terms
from cvxsens.analyses.e_values import Plain, e_values
from cvxsens.analyses.search import FARTHEST, Family, Path, first_crossing, gap_to, null_and_margin
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.arms.measures import OutcomeMean
from cvxsens.errors import ModelError, argument, python_only, refuse_any, warned
from cvxsens.intervals.options import Options
from cvxsens.intervals.wald import ArmBound, Wald
from cvxsens.intervals.workers import WorkerPayload, run_each
from cvxsens.models.base import name_of
from cvxsens.models.odds_ratio import OddsRatio
from cvxsens.nuisance.fits import Fits, models_scores
from cvxsens.nuisance.given import Given
from cvxsens.nuisance.propensity import Propensity
from cvxsens.nuisance.weighting import describe_weights
from cvxsens.nuisance.worst_outcome import OutcomeMethods
from cvxsens.results.report import notes_that_hold
from cvxsens.results.sensitivity_value import SensitivityValue
from cvxsens.results.sharp import SharpTable

_FEW_IN_THE_TAIL = 10
_FEW_DEGREES_OF_FREEDOM = 19


def doubly_sharp(
    arms: Arms,
    estimand: Estimand,
    gammas: Any,
    folds: Any,
    repeats: Any,
    quantiles: Any,
    regression: Any,
    options: Options,
) -> SharpTable:
    _require_served(arms)
    values = [float(value) for value, _ in Family.of(OddsRatio).along(gammas, "gammas")[0]]  # type: ignore[arg-type]
    counts = arguments.whole_number("folds", folds, 1), arguments.whole_number("repeats", repeats, 1)
    options = replace(options, seed=secrets.randbelow(2**32) if options.seed is None else options.seed)
    return _Analysis(arms, estimand, OutcomeMethods(arms.sample, quantiles, regression), *counts, options).table(values)


def _require_served(arms: Arms) -> None:
    weighting, subject = arms.fits.recipe.weighting, argument("doubly_sharp", python="doubly_sharp")
    instead = "or use " + argument("quantile_balancing", python="sweep(QuantileBalancing, ...)") + "."
    resample = argument("odds_ratio", python="sweep(OddsRatio, ...)") + " with " + argument("n_boot", python="n_boot")
    refuse_any(
        (
            not (models_scores(weighting) or (isinstance(weighting, Given) and weighting.propensity is not None)),
            subject + " needs propensity scores, and the study's weights have none "
            f"({describe_weights(weighting, arms.sample)}). Build it with the default weights"
            + python_only(", Propensity(classifier)")
            + " or "
            + argument("given_propensity", python="Given(propensity=...)")
            + ", "
            + instead,
        ),
        (
            arms.population.tilt,
            subject + f" cannot serve {arms.population.words}: the fitted scores define that population, and the "
            "interval would ignore their error. Pass a query as " + argument("among", python="among") + ", " + instead,
        ),
        (
            arms.measure.is_timed or arms.measure.loss,
            subject + " cannot serve censored times or dropout: its interval would ignore the error in the chance of "
            "being complete. Use " + resample + ".",
        ),
        (
            arms.coefficients,
            subject
            + " needs numbers as coefficients. Use "
            + resample
            + python_only(", or weight the scores() of the average effect")
            + ".",
        ),
        (
            not isinstance(arms.measure, OutcomeMean),
            subject
            + " bounds means, and this study's statistic is a quantile. Leave "
            + argument("quantile", python="statistic")
            + " out, or use "
            + resample
            + ".",
        ),
    )


class _Analysis:
    """The fits on each split into folds, and the answers at each gamma that has been asked for."""

    def __init__(
        self, arms: Arms, estimand: Estimand, methods: OutcomeMethods, folds: int, repeats: int, options: Options
    ) -> None:
        self._arms, self._estimand, self._folds, self._options = arms, estimand, folds, options
        sample, kept = arms.sample, arms.population.kept
        self._sample_weights = sample.sample_weights if kept is None else np.where(kept, sample.sample_weights, 0.0)
        seeds = [(options.seed or 0) + split * 2**32 for split in range(repeats)]
        nominal, fitted = zip(
            *(cross_fit(arms.fits, methods, folds, replace(options, seed=each)) for each in seeds), strict=True
        )
        recipe = replace(arms.fits.recipe, outcome_model=None, stabilized=True)
        context = describe(Arms(Fits(recipe, arms.fits.draws, nominal[0]), arms.question), estimand, None)
        self._fitted, self._splits = WorkerPayload("fits", fitted), range(repeats)
        self._found: dict[float, Wald] = {}
        # A learner that is refitted at each gamma is slow, and its bounds are too rough for a fine root.
        self._precision, self._looks = (1e-3, 4) if methods.refits_learners else (1e-5, 16 if methods.is_binary else 6)
        self._context = replace(
            context,
            weighting=re.sub(r", cross-fitted in \d+ folds", "", context.weighting),
            estimate=self._at([1.0])[0].lower,
            notes=(*context.notes, *_method_notes(arms, methods, folds)),
        )
        crossed = f"cross-fitted in {folds} folds, seed {options.seed}" if folds > 1 else "not cross-fitted"
        self._method = (
            (
                "Method",
                f"doubly sharp, with a Wald interval; {crossed}" + f"; median of {repeats} splits" * (repeats > 1),
            ),
            ("Outcome fits", methods.words),
        )

    def _at(self, gammas: Sequence[float]) -> list[Wald]:
        new = [gamma for gamma in dict.fromkeys(gammas) if gamma not in self._found]
        for arms, gamma in zip(self._arm_bounds(new), new, strict=True):
            self._found[gamma] = Wald.of(self._arms.sample, self._estimand, arms, self._options.level)
        return [self._found[gamma] for gamma in gammas]

    def _arm_bounds(self, gammas: Sequence[float]) -> Iterator[list[list[list[ArmBound]]]]:
        """For each gamma and split, each arm's lower and upper bound."""
        sample, groups, weights = self._arms.sample, self._arms.groups, self._sample_weights
        endpoints = [
            (split, each.code, gamma, sign)
            for gamma in gammas
            for split in self._splits
            for each in groups
            if each.weighted
            for sign in (-1, 1)
        ]
        with contextlib.closing(run_each(unseen_terms, endpoints, [self._fitted], self._options, "Bounds")) as unseen:
            for _ in gammas:
                yield [
                    [
                        [ArmBound.of(sample, each, weights, next(unseen) if each.weighted else 0.0) for _ in range(2)]
                        for each in groups
                    ]
                    for _ in self._splits
                ]

    def scores(self, gamma: Any) -> Any:
        if self._estimand.effect != "difference":
            raise ModelError(
                "A ratio is no mean of scores. Build the study with " + argument("effect", "difference") + "."
            )
        (splits,), sample = self._arm_bounds([arguments.ratio("gamma", gamma)]), self._arms.sample
        scores = np.mean([[[each.scores for each in both] for both in arms] for arms in splits], axis=0).transpose(
            2, 0, 1
        )
        share = np.average(self._arms.groups[0].in_target, weights=self._sample_weights)
        return pd.DataFrame(self._estimand.combine(scores)[0] / share, sample.table.index, ["lower", "upper"])

    def _plain(self, estimand: Estimand) -> Plain:
        found = Wald.of(self._arms.sample, estimand, next(self._arm_bounds([1.0])), self._options.level)
        return found.lower, (found.ci_lower, found.ci_upper)

    def table(self, gammas: list[float]) -> SharpTable:
        rows, notes = [], []
        for gamma, found in zip(gammas, self._at(gammas), strict=True):
            if found.trouble:
                notes.append(f"gamma = {gamma:g}: " + found.trouble)
            elif found.lower > found.upper + 1e-9 * (found.ci_upper - found.ci_lower):
                notes.append(f"gamma = {gamma:g}: Sampling error has crossed the bounds. Read only the interval.")
            rows.append(
                {
                    "value": gamma,
                    **{name: getattr(found, name) for name in ("lower", "upper", "ci_lower", "ci_upper")},
                    "n_feasible": 0,
                    "status": "failed" if found.trouble else "optimal",
                    "n_failed": 0,
                    "solver": "doubly sharp",
                    "model": name_of(OddsRatio(gamma)),
                    "percentile_lower": np.nan,
                    "percentile_upper": np.nan,
                }
            )
        notes = warned([*notes, self._thin_tail(max(gammas))]) + self._beyond_range(gammas)
        return SharpTable(
            parameter="gamma",
            level=self._options.level,
            n_boot=0,
            seed=self._options.seed,
            interval="wald",
            folds=self._folds,
            repeats=len(self._splits),
            _context=replace(self._context, notes=(*self._context.notes, *notes)),
            _frame=pd.DataFrame(rows),
            _method=self._method,
            _scores=self.scores,
            _search=partial(self.sensitivity_value, gammas),
        )

    def _beyond_range(self, gammas: list[float]) -> list[str]:
        outside = [gamma for gamma in sorted(gammas) if leaves_range(self._arms, np.array(self._found[gamma].means))]
        return [
            f"At gamma = {each:g} an arm's mean lies outside the outcome's range, as augmented ones can."
            for each in outside[:1]
        ]

    def _thin_tail(self, gamma: float) -> str:
        """A bound rests on the observations beyond its quantile, which grow few as gamma grows."""
        count, group = min(
            (
                (np.count_nonzero(self._sample_weights[group.observations]), group)
                for group in self._arms.fits.recipe.weighted
            ),
            key=lambda pair: pair[0],
        )
        return bool(gamma > 1 and count / (1 + gamma) < _FEW_IN_THE_TAIL) * (
            f"At gamma = {gamma:.4g} a bound rests on about {count / (1 + gamma):.2g} of the {count:,} observations of "
            f"{group.label}. That is too few for a Wald interval, which may be too short."
        )

    def sensitivity_value(self, tabulated: list[float], null: Any, margin: Any) -> SensitivityValue:
        null, margin, targets = null_and_margin(self._estimand.null, null, margin, "")

        def crossing(lower: str, upper: str, guess: float | None = None) -> float:
            def gap(gamma: float) -> float:
                (found,) = self._at([gamma])
                # A step of the search may overshoot to where a ratio has no meaning. That is past the null.
                return -math.inf if found.trouble else gap_to(targets, (getattr(found, lower), getattr(found, upper)))

            # The fitted quantiles jump as gamma grows, so the endpoints are not monotone, and may cross more than once.
            stop = min((gamma for gamma in tabulated if gap(gamma) <= 0), default=FARTHEST)
            gamma = first_crossing(gap, Path(1.0, stop), self._precision, guess, self._looks)
            if math.isfinite(gamma) and self._found[gamma].trouble:
                raise ModelError(
                    f"The search reached gamma = {gamma:.4g} before the null. " + self._found[gamma].trouble
                )
            return gamma

        point_value = crossing("lower", "upper")
        value = min(crossing("ci_lower", "ci_upper", point_value), point_value)
        shown = min(value, FARTHEST)
        notes = warned([self._thin_tail(shown)]) + notes_that_hold(
            (point_value == math.inf, f"The search ended at gamma = {FARTHEST:g}."),
            (
                margin is not None and abs(self._context.estimate - null) > margin,
                "The effect lies outside the margin from the start, so this is no evidence of equivalence.",
            ),
        )
        e_value_fields, why_not = e_values(
            self._arms, self._estimand, self._context.estimate, targets, self._options.level, self._plain
        )
        return SensitivityValue(
            **e_value_fields,
            value=value,
            point_value=point_value,
            parameter="gamma",
            null=null,
            margin=margin,
            model=name_of(OddsRatio(shown)),
            level=self._options.level,
            n_boot=0,
            n_feasible=0,
            n_failed=0,
            seed=self._options.seed,
            interval="wald",
            _family="OddsRatio(gamma)",
            _context=replace(self._context, notes=(*self._context.notes, *notes, *why_not)),
            _method=self._method,
        )


def _method_notes(arms: Arms, methods: OutcomeMethods, folds: int) -> list[str]:
    recipe, sample, kept = arms.fits.recipe, arms.sample, arms.population.members(np.arange(arms.sample.n))
    units = 0 if sample.clusters is None else len(np.unique(sample.clusters[kept]))
    strata = 1 if sample.strata is None else len(np.unique(sample.strata[kept]))
    return notes_that_hold(
        (
            folds == 1 and (methods.quantiles or methods.regression or isinstance(recipe.weighting, Propensity)),
            "With folds=1 a learner predicts the observations that it was fitted to, so the interval may be too short.",
        ),
        (
            isinstance(recipe.weighting, Given),
            "Given scores cannot be cross-fitted. The interval holds if they are known, or were cross-fitted.",
        ),
        (
            recipe.outcome_model is not None,
            "The study's outcome_model has no part in these bounds: regression= takes its place.",
        ),
        (
            methods.is_binary and methods.quantiles,
            "quantiles= was not used: an outcome with two values has its quantiles from its fitted mean.",
        ),
        (
            units and units - strata < _FEW_DEGREES_OF_FREEDOM,
            f"With only {units} clusters{f' in {strata} strata' * (strata > 1)} the interval may be too short.",
        ),
    )
