"""Estimands: which arms are weighted, their target populations, and how their means combine."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cvxsens import arguments
from cvxsens.arms.coefficients import StatedCoefficients
from cvxsens.arms.measures import Measure, OutcomeMean
from cvxsens.arms.populations import Population
from cvxsens.arms.question import Question
from cvxsens.arrays import Floats, without_rounding
from cvxsens.data.binding import unmarked
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample, numbers_of
from cvxsens.data.terms import Terms
from cvxsens.data.treatment import describe_levels, find_level
from cvxsens.errors import DataError, ModelError, argument, refuse_any

NON_RESPONSE = ("mean", "nonrespondent_mean")
NAMES = ("ate", "att", "atc", "ato", *NON_RESPONSE)
EFFECTS = ("difference", "ratio", "odds_ratio")


@dataclass(frozen=True, init=False)
class Contrast:
    """An estimand for a treatment with any levels: a sum of mean outcomes, had everyone received each level.

    Parameters
    ----------
    coefficients : mapping
        From a level to its coefficient: a number, or an expression of columns such as ``"(age - 50) / 10"``, which may
        not read the outcome or the treatment. The estimand is the sum over levels of the mean of the coefficient times
        the potential outcome. Levels that are left out still inform the propensity model.

    Examples
    --------
    >>> study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="exercise", missing="drop",
    ...                  covariates="sex + race + age + C(education) + wt71", estimand=cs.Contrast({2: 1, 0: -1}))
    >>> round(study.estimate, 3)
    0.258
    """

    _terms: tuple[tuple[Hashable, Any], ...]

    def __init__(self, coefficients: Mapping[Hashable, float | str]) -> None:
        if not isinstance(coefficients, Mapping):
            raise ModelError(
                f"Contrast needs a dict from levels to coefficients, such as {{2: 1, 0: -1}}, not {coefficients!r}."
            )
        terms = [
            (
                level,
                Terms.of(value) if isinstance(value, str) else arguments.number(f"The coefficient of {level!r}", value),
            )
            for level, value in coefficients.items()
        ]
        if not any(value for _, value in terms):
            raise ModelError("Contrast needs at least one coefficient that is not zero.")
        arguments.settle(self, _terms=tuple(terms))

    @property
    def coefficients(self) -> dict[Hashable, float | str]:
        return {level: getattr(value, "spec", value) for level, value in self._terms}

    def __repr__(self) -> str:
        return f"Contrast({{{', '.join(f'{level!r}: {_text(value)}' for level, value in self._terms)}}})"


@dataclass(frozen=True, init=False)
class Policy:
    """An estimand: the mean outcome if treatment followed a rule, or its gain over another rule.

    A rule that was chosen on the same data looks better than it is. Choose it on one part, and judge it on another.

    Parameters
    ----------
    rule : level or str
        A level for everyone, or an expression of columns that gives each observation a level. With two arms it may give
        true and false, or a probability of treatment. It may not read the outcome or the treatment. Numbers that could
        be levels or probabilities, with different meanings, are refused.
    against : level or str, optional
        A second rule, whose mean outcome is subtracted.

    Examples
    --------
    >>> study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="qsmk", missing="drop",
    ...                  covariates="sex + age + wt71", estimand=cs.Policy("age >= 45", against=0))
    >>> bounds = study.bounds(cs.OddsRatio(1.5))
    >>> 0 < bounds.lower < study.estimate < bounds.upper
    True
    """

    _terms: tuple[tuple[float, Any], ...]

    def __init__(self, rule: Hashable, against: Hashable | None = None) -> None:
        if rule is None or not all(np.isscalar(each) or each is None for each in (rule, against)):
            raise ModelError(
                "A Policy's rule is a level, or an expression such as 'age >= 45'. Put a Series in the table first."
            )
        rules = [(sign, each) for sign, each in ((1.0, rule), (-1.0, against)) if each is not None]
        arguments.settle(
            self, _terms=tuple((sign, Terms.of(each) if isinstance(each, str) else each) for sign, each in rules)
        )

    def __repr__(self) -> str:
        return f"Policy({', against='.join(repr(rule) for _, rule in self._terms)})"


def _text(value: Any) -> str:
    return repr(value) if isinstance(value, Terms) else f"{value:g}"


def terms_of(estimand: object) -> tuple[tuple[Any, Any], ...]:
    """A contrast's levels with their coefficients, or a policy's signs with their rules. Expressions are `Terms`."""
    return estimand._terms if isinstance(estimand, Contrast | Policy) else ()  # noqa: SLF001


@dataclass(frozen=True, eq=False)
class Estimand:
    """A combination of some of a recipe's groups, which ``places`` picks out."""

    places: tuple[int, ...]
    coefficients: tuple[float, ...]
    effect: str
    words: str
    units: str
    outcome_size: float
    statistic: str = "mean"
    is_comparison: bool = True

    @classmethod
    def of_arm(cls, place: int) -> Estimand:
        """One arm's own value."""
        return cls((place,), (1.0,), "difference", "", "", 1.0)

    def coefficient(self, place: int) -> float:
        return self.coefficients[self.places.index(place)] if place in self.places else 0.0

    @property
    def null(self) -> float:
        return float(self.effect != "difference")

    def combine(self, means: Floats) -> tuple[Floats, dict[int, str]]:
        """From arm means of shape (resamples, groups, 2) to the effect's bounds, and why any of those is only a limit.

        A ratio of means that leave their range, or are both at its edge, takes the bound 0 or infinity.
        """
        own = means[:, self.places]
        signs, solved = np.array(self.coefficients), np.asarray(~np.isnan(own).any(axis=(1, 2)))
        if self.effect == "difference":  # One infinite time less another could be anything.
            bounds = np.einsum("bgs,g->bs", np.where(signs[:, None] > 0, own, own[:, :, ::-1]), signs)
            return np.where(solved[:, None] & np.isnan(bounds), [-np.inf, np.inf], bounds), {}
        # A solver's zero is only nearly zero, and dividing by its noise would give a number where the bound is
        # infinite.
        own = np.where(np.abs(own) < 1e-7 * self.outcome_size, 0.0, own)
        invalid, allowed = own < 0, "below zero"
        with np.errstate(all="ignore"):
            if self.effect == "odds_ratio":
                own = np.where(np.abs(own - 1) < 1e-7, 1.0, own)
                invalid, allowed, own = invalid | (own > 1), "outside [0, 1]", np.minimum(own, 1.0)
                own = own / (1 - own)
            own = np.maximum(own, 0.0)
            bounds = own[:, signs.argmax()] / own[:, signs.argmin(), ::-1]
        undefined, name = solved[:, None] & np.isnan(bounds), self.effect.replace("_", " ")
        advice = " Use " + argument("effect", "difference") + ", or a narrower model."
        at_edge = (
            f"Both arms' {self.statistic}s can be at the edge of their range at once, so their {name} is undefined."
        )
        outside = f"An arm's {self.statistic} can be {allowed}, so the {name} has no meaning."
        troubles: dict[int, str] = dict.fromkeys(np.flatnonzero(undefined.any(axis=1)).tolist(), at_edge + advice)
        troubles |= dict.fromkeys(np.flatnonzero(solved & invalid.any(axis=(1, 2))).tolist(), outside + advice)
        return np.where(undefined, [0.0, np.inf], bounds), troubles

    def slopes(self, means: Floats) -> Floats:
        """How fast the effect moves with each group's mean, at these means."""
        slopes, own = np.zeros(len(means)), means[list(self.places)]
        slopes[list(self.places)] = self.coefficients
        if self.effect != "difference":
            effect = self.combine(np.repeat(means[None, :, None], 2, axis=2))[0][0, 0]
            if 0 < effect < np.inf:
                slopes[list(self.places)] *= effect / (own if self.effect == "ratio" else own * (1 - own))
        return slopes


def checked(estimand: object, treatment: object, treated: object) -> str | Contrast | Policy:
    """An estimand that suits whether there is a treatment."""
    if isinstance(estimand, Mapping):
        raise ModelError(f"Wrap the coefficients: estimand=Contrast({estimand!r}).")
    known = estimand if isinstance(estimand, Contrast | Policy) else arguments.choice("estimand", estimand, NAMES)
    refuse_any(
        (
            known in NON_RESPONSE and not (treatment is None and treated is None),
            argument("estimand", known) + " is about missing outcomes and takes no treatment. Leave that out.",
        ),
        (
            known not in NON_RESPONSE and treatment is None,
            argument("estimand", known)
            + " needs "
            + argument("treatment")
            + ". For missing outcomes, use "
            + argument("estimand", "mean")
            + ".",
        ),
        argument="treatment",
    )
    return known


def arm_label(sample: Sample, code: int) -> str:
    if sample.roles.treatment is None:
        return "the respondents" if code else "the non-respondents"
    return f"the arm {sample.roles.labels.level(sample.roles.treatment, sample.levels[code])}"


def every_level(sample: Sample) -> tuple[Group, ...]:
    """One group for each level, whose target population is the whole sample."""
    return tuple(Group.of(sample, code, arm_label(sample, code), None) for code in range(len(sample.levels)))


def effect_words(sample: Sample, measure: Measure, levels: str = "") -> str:
    """With ``levels`` for one pair, and without for several."""
    kind = "Average effect" if isinstance(measure, OutcomeMean) else "Effect"
    outcome = measure.words.removeprefix("mean ") if isinstance(measure, OutcomeMean) else f"the {measure.words}"
    subject = f"{'' if levels else 's'} of {sample.roles.labels(sample.roles.treatment)}" + (levels and f" ({levels})")
    return f"{kind}{subject} on {outcome}"


def resolve(
    estimand: str | Contrast | Policy, effect: str, sample: Sample, measure: Measure, population: Population
) -> tuple[tuple[Group, ...], Estimand, StatedCoefficients | None]:
    """The arms, how they combine, and any coefficients that vary over the observations."""
    varying = None
    arms: Sequence[tuple[int, int | None, float]]
    whom = population.suffix
    if isinstance(estimand, Contrast | Policy):
        stated = _of_contrast(estimand, sample) if isinstance(estimand, Contrast) else _of_policy(estimand, sample)
        numbers, factors = _numbers_and_factors(stated, sample.n, population)
        if not numbers:
            raise ModelError("The estimand is 0, since every coefficient is. Check its rules or expressions.")
        if factors or (isinstance(estimand, Policy) and set(numbers.values()) - {-1, 1}):
            require_linear(measure, "A coefficient that varies, or a rule that mixes the arms,")
        varying = StatedCoefficients(factors) if factors else None
        # Those on whom two rules agree drop out of their difference, but not out of their ratio.
        is_weighting = effect == "ratio" and isinstance(estimand, Contrast)
        if effect != "difference" and any(each.min() < 0 or not is_weighting for each in factors.values()):
            raise ModelError(
                "A ratio needs two arms' means, and the terms of a rule or of these coefficients are not two such "
                "means. Use " + argument("effect", "difference") + ", or pick a group with " + argument("among") + "."
            )
        arms = [(code, None, value) for code, value in numbers.items()]
        words = _contrast_words(estimand, numbers, sample, measure, whom or " over all observations", effect)
    elif estimand in NON_RESPONSE:
        arms = [(1, None if estimand == "mean" else 0, 1.0)]
        words = (
            f"Mean of {sample.roles.labels(sample.roles.outcome)}"
            if isinstance(measure, OutcomeMean)
            else f"The {measure.words}"
        )
        words += (whom or " over all observations") if estimand == "mean" else f" among the non-respondents{whom}"
    else:
        treated = _treated(sample)
        target, among = {
            "ate": (None, ""),
            "ato": (None, ""),
            "att": (treated, " among the treated"),
            "atc": (1 - treated, " among the controls"),
        }[estimand]
        arms = [(treated, target, 1.0), (1 - treated, target, -1.0)]
        levels = f"{sample.levels[treated]} against {sample.levels[1 - treated]}"
        words = effect_words(sample, measure, levels) + among + whom
    groups = tuple(Group.of(sample, code, arm_label(sample, code), target) for code, target, _ in arms)
    made = make_estimand(sample, measure, range(len(arms)), [value for *_, value in arms], effect, words)
    if isinstance(estimand, Policy) and len(terms_of(estimand)) == 1:
        made = replace(made, units=measure.words[0].upper() + measure.words[1:], is_comparison=False)
    return groups, made, varying


def require_linear(measure: Measure, subject: str) -> None:
    if not measure.is_linear:
        raise ModelError(f"{subject} needs a sum over observations, and a quantile is not one. Use a mean or a risk.")


def _evaluated(terms: Terms, sample: Sample) -> tuple[Any, str, Any, Any]:
    """The arguments of `numbers_of`."""
    columns, value = sample.expressions[terms]
    sample.require_pretreatment(columns, "estimand")
    return value, f"The expression {terms}", sample.table, columns


def _of_contrast(contrast: Contrast, sample: Sample) -> dict[int, Any]:
    """Each arm's coefficient, by its code."""
    terms = terms_of(contrast)
    named = argument("contrast", {level: _text(value) for level, value in terms}, python=repr(contrast))
    stated = {
        find_level(level, sample.levels, named): numbers_of(*_evaluated(value, sample))
        if isinstance(value, Terms)
        else value
        for level, value in terms
    }
    if len(stated) < len(terms):
        raise ModelError(named + " names one level twice. Give each level one coefficient.", argument="estimand")
    return stated


def _of_policy(policy: Policy, sample: Sample) -> dict[int, Any]:
    """Each arm's probability under the rule, less that under the other. Later levels come first, as in a contrast."""
    chances, named = np.zeros((len(sample.levels), sample.n)), argument("policy", python=repr(policy))
    for sign, rule in terms_of(policy):
        evaluated = _evaluated(rule, sample) if rule in sample.expressions else ([getattr(rule, "spec", rule)],)
        places, labels = pd.factorize(pd.Series(np.ravel(unmarked(evaluated[0]))), use_na_sentinel=False)
        is_chance = labels.dtype.kind in "bif" and labels.min() >= 0 and labels.max() <= 1 and len(sample.levels) == 2
        are_levels = labels.dtype != bool and set(labels) <= set(sample.levels)
        is_either = is_chance and are_levels and rule in sample.expressions and sample.treated is not None
        if is_either and any(label != (label == sample.levels[_treated(sample)]) for label in labels):
            raise ModelError(
                named + f" gives {describe_levels(labels.tolist())}, which mean one thing as levels of the treatment "
                "and another as probabilities of treatment. Write a comparison, which is true for those to treat."
            )
        if is_chance and not are_levels:
            chance, treated = labels.to_numpy(float)[places], _treated(sample)
            chances[[treated, 1 - treated]] += sign * np.array([chance, 1 - chance])
        else:
            codes = np.array([find_level(label, sample.levels, named) for label in labels])[places]
            chances[codes, np.arange(sample.n)] += sign
    return dict(reversed(list(enumerate(chances))))


def _numbers_and_factors(
    stated: Mapping[int, Floats | float], n: int, population: Population
) -> tuple[dict[int, float], dict[int, Floats]]:
    """A coefficient that varies is a sign times a factor. An arm whose coefficient is always 0 is left out."""
    numbers = {}
    factors = {}
    for code, coefficient in stated.items():
        values = np.broadcast_to(coefficient, n)
        members = population.members(np.arange(n))
        values = without_rounding(values, np.abs(values[members]).max())
        inside = values[members]
        if np.ptp(inside) > 0:
            numbers[code] = -1.0 if inside.max() <= 0 else 1.0
            factors[code] = numbers[code] * values
        elif inside[0]:
            numbers[code] = float(inside[0])
    return numbers, factors


def in_population(
    estimand: Estimand, groups: Sequence[Group], question: Question, population: Population
) -> tuple[Estimand, Question]:
    """The estimand and its question in a narrower population, where a coefficient that varied may be constant or 0."""
    if not isinstance(question.coefficients, StatedCoefficients):
        return estimand, replace(question, population=population)
    factors = question.coefficients.by_code
    places = {groups[place].code: place for place in estimand.places}
    stated = {code: estimand.coefficient(place) * factors.get(code, 1.0) for code, place in places.items()}
    numbers, factors = _numbers_and_factors(stated, len(question.measure.values), population)
    numbers = numbers or dict.fromkeys(places, 0.0)  # Two rules agree there, so the gain is exactly 0.
    narrowed = replace(estimand, places=tuple(places[code] for code in numbers), coefficients=tuple(numbers.values()))
    varying = StatedCoefficients(factors) if factors else None
    return narrowed, Question(population, question.measure, varying, left_out=frozenset(places.keys() - numbers.keys()))


def _contrast_words(
    estimand: Contrast | Policy,
    coefficients: Mapping[int, float],
    sample: Sample,
    measure: Measure,
    whom: str,
    effect: str,
) -> str:
    """A pair reads as one level against the other, since a sum with signs would misstate a ratio."""
    name, stated = sample.roles.labels(sample.roles.treatment), terms_of(estimand)
    if isinstance(estimand, Policy):
        rules = [
            f"the rule {sample.roles.labels(rule.spec)!r}"
            if rule in sample.expressions
            else f"{name} = {getattr(rule, 'spec', rule)} for all"
            if isinstance(rule, Terms) or rule in sample.levels
            else f"treatment with probability {rule:g} for all"
            for _, rule in stated
        ]
        versus = ", minus that under " if effect == "difference" else ", against that under "
        return f"The {measure.words} under {versus.join(rules)},{whom}"
    if sample.expressions:
        return f"Contrast of {measure.words}{whom}: " + " + ".join(
            f"{_text(each)} × ({name} = {level})" for level, each in stated
        )
    if sorted(coefficients.values()) == [-1, 1]:
        second, first = (sample.levels[code] for code in sorted(coefficients, key=lambda code: coefficients[code]))
        return effect_words(sample, measure, f"{first} against {second}") + whom
    terms = (f"{value:+g} × ({name} = {sample.levels[code]})" for code, value in coefficients.items())
    return f"Contrast of {measure.words}{whom}: {' '.join(terms)}"


def make_estimand(
    sample: Sample, measure: Measure, places: Sequence[int], coefficients: Sequence[float], effect: str, words: str
) -> Estimand:
    outcome = measure.values[sample.responded]
    if effect != "difference" and sorted(coefficients) != [-1, 1]:
        pair = argument("contrast", {"a": 1, "b": -1}, python="Contrast({a: 1, b: -1})")
        raise ModelError(
            argument("effect", effect) + " compares two arms. Use 'ate', 'att', 'atc' or " + pair + ".",
            argument="effect",
        )
    if effect == "odds_ratio" and not (outcome.min() >= 0 and outcome.max() <= 1):
        raise DataError(
            argument("effect", effect) + f" needs an outcome between 0 and 1, and {sample.roles.outcome!r} is not. "
            "Use 'ratio' or 'difference'.",
            argument="effect",
            columns=sample.outcome_columns,
        )
    units = {"difference": "Difference in", "ratio": "Ratio of", "odds_ratio": "Odds ratio of"}[effect]
    words += {"difference": "", "ratio": ", as a ratio", "odds_ratio": ", as an odds ratio"}[effect]
    named = measure.words.removeprefix("mean ") if effect == "odds_ratio" else measure.words
    units = named[0].upper() + named[1:] if len(places) == 1 else f"{units} {named}"
    return Estimand(
        tuple(places), tuple(coefficients), effect, words, units, float(np.abs(outcome).mean()), measure.noun
    )


def _treated(sample: Sample) -> int:
    name, levels = sample.roles.treatment, describe_levels(sample.levels)
    if len(sample.levels) > 2:
        raise DataError(
            f"The treatment {name!r} has {len(sample.levels)} levels: {levels}. Say which to compare, as in "
            + argument("contrast", {"level": 1, "reference": -1}, python="estimand=Contrast({level: 1, reference: -1})")
            + ", or keep the observations of two. Levels that are spelt differently count as different."
            + sample.table.spelling_hint([name]),
            argument="estimand",
            columns=[name],
        )
    if sample.treated is None:
        raise DataError(
            f"The treatment {name!r} has the levels {levels}. Say which is the treated one with "
            + argument("treated")
            + ".",
            argument="treated",
            columns=[name],
        )
    return sample.treated
