"""How the values of some arms combine into an effect."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxsens.arms.coefficients import StatedCoefficients
from cvxsens.arms.measures import Measure, OutcomeMean
from cvxsens.arms.populations import Population
from cvxsens.arms.question import Question
from cvxsens.arrays import Bools, Floats, without_rounding
from cvxsens.data.draws import Group
from cvxsens.data.people import People
from cvxsens.data.sample import Sample
from cvxsens.errors import DataError, ModelError, argument, capitalised

EFFECTS = ("difference", "ratio", "odds_ratio")

_SOLVERS_ZERO = 1e-7
"""A solver's zero is only nearly zero, and dividing by its noise would give a number where the bound is infinite."""


@dataclass(frozen=True, eq=False)
class Estimand:
    """A combination of the arms at some ``places`` among a study's groups, each with its coefficient."""

    places: tuple[int, ...]
    coefficients: tuple[float, ...]
    effect: str
    words: str
    units: str
    outcome_size: float
    """The mean absolute value of the outcome, beside which an arm's mean can count as zero."""
    statistic: str = "mean"
    is_comparison: bool = True
    """False for the value of one rule, which has no null."""

    @classmethod
    def of_arm(cls, place: int) -> Estimand:
        """One arm's own value."""
        return cls((place,), (1.0,), "difference", "", "", 1.0)

    def coefficient(self, place: int) -> float:
        return self.coefficients[self.places.index(place)] if place in self.places else 0.0

    @property
    def null(self) -> float:
        return 0.0 if self.effect == "difference" else 1.0

    def combine(self, means: Floats) -> tuple[Floats, dict[int, str]]:
        """From the arms' bounds, in the shape (resamples, arms, sides), to the effect's in each resample.

        The second result gives the reason for each resample in which a ratio has no meaning.
        """
        means = means[:, self.places]
        is_solved = np.asarray(~np.isnan(means).any(axis=(1, 2)))
        if self.effect == "difference":
            return self._sum(means, is_solved), {}
        return self._ratio(means, is_solved)

    def _sum(self, means: Floats, is_solved: Bools) -> Floats:
        coefficients = np.array(self.coefficients)
        # An arm with a negative coefficient gives the lower bound from its upper one.
        by_side_of_effect = np.where(coefficients[:, None] > 0, means, means[:, :, ::-1])
        bounds = np.einsum("bgs,g->bs", by_side_of_effect, coefficients)
        is_undefined = is_solved[:, None] & np.isnan(bounds)  # One infinite time less another could be anything.
        return np.where(is_undefined, [-np.inf, np.inf], bounds)

    @np.errstate(all="ignore")
    def _ratio(self, means: Floats, is_solved: Bools) -> tuple[Floats, dict[int, str]]:
        means = np.where(np.abs(means) < _SOLVERS_ZERO * self.outcome_size, 0.0, means)
        is_outside = means < 0
        terms = np.maximum(means, 0.0)
        if self.effect == "odds_ratio":
            is_outside |= means - 1 >= _SOLVERS_ZERO
            risks = np.where(1 - terms < _SOLVERS_ZERO, 1.0, terms)
            terms = risks / (1 - risks)
        numerator = terms[:, np.argmax(self.coefficients)]
        denominator = terms[:, np.argmin(self.coefficients)]
        bounds = numerator / denominator[:, ::-1]
        is_undefined = is_solved[:, None] & np.isnan(bounds)

        name = self.effect.replace("_", " ")
        where = "outside [0, 1]" if self.effect == "odds_ratio" else "below zero"
        advice = " Use " + argument("effect", "difference") + ", or a narrower model."
        at_edge = (
            f"Both arms' {self.statistic}s can be at the edge of their range at once, so their {name} is undefined."
        )
        outside = f"An arm's {self.statistic} can be {where}, so the {name} has no meaning."
        troubles: dict[int, str] = dict.fromkeys(np.flatnonzero(is_undefined.any(axis=1)).tolist(), at_edge + advice)
        troubles |= dict.fromkeys(np.flatnonzero(is_solved & is_outside.any(axis=(1, 2))).tolist(), outside + advice)
        return np.where(is_undefined, [0.0, np.inf], bounds), troubles

    def slopes(self, means: Floats) -> Floats:
        """How fast the effect moves with each group's mean, at these means."""
        places = list(self.places)
        slopes = np.zeros(len(means))
        slopes[places] = self.coefficients
        if self.effect == "difference":
            return slopes
        bounds, _ = self.combine(np.column_stack([means, means])[None])
        ratio = bounds[0, 0]
        if not 0 < ratio < np.inf:
            return slopes
        slopes[places] *= ratio / means[places]
        if self.effect == "odds_ratio":
            slopes[places] /= 1 - means[places]
        return slopes


def make_estimand(
    sample: Sample, measure: Measure, places: Sequence[int], coefficients: Sequence[float], effect: str, words: str
) -> Estimand:
    values = measure.values[sample.responded]
    if effect != "difference" and sorted(coefficients) != [-1, 1]:
        pair = argument("contrast", {"a": 1, "b": -1}, python="Contrast({a: 1, b: -1})")
        raise ModelError(
            argument("effect", effect) + " compares two arms. Use 'ate', 'att', 'atc' or " + pair + ".",
            argument="effect",
        )
    if effect == "odds_ratio" and not (values.min() >= 0 and values.max() <= 1):
        raise DataError(
            argument("effect", effect) + f" needs an outcome between 0 and 1, and {sample.roles.outcome!r} is not. "
            "Use 'ratio' or 'difference'.",
            argument="effect",
            columns=sample.outcome_columns,
        )
    if effect == "ratio":
        words += ", as a ratio"
        units = f"Ratio of {measure.words}"
    elif effect == "odds_ratio":
        words += ", as an odds ratio"
        units = f"Odds ratio of {measure.words.removeprefix('mean ')}"
    elif len(places) > 1:
        units = f"Difference in {measure.words}"
    else:
        units = units_of_one_arm(measure)
    outcome_size = float(np.abs(values).mean())
    return Estimand(tuple(places), tuple(coefficients), effect, words, units, outcome_size, measure.noun)


def units_of_one_arm(measure: Measure) -> str:
    return capitalised(measure.words)


def effect_words(sample: Sample, measure: Measure, levels: str = "") -> str:
    """The words for the effect of one level against another, or with no ``levels`` for the effects of several pairs."""
    treatment = sample.roles.labels(sample.roles.treatment)
    if levels and isinstance(sample, People):
        levels += " in every period"
    subject = f"effect of {treatment} ({levels})" if levels else f"effects of {treatment}"
    if isinstance(measure, OutcomeMean):
        return f"Average {subject} on {measure.words.removeprefix('mean ')}"
    return f"{capitalised(subject)} on the {measure.words}"


def level_words(sample: Sample, code: int) -> str:
    return sample.roles.labels.value(sample.roles.treatment, sample.levels[code])


def arm_label(sample: Sample, code: int) -> str:
    if isinstance(sample, People):
        level = sample.levels[code]
        labels = sample.roles.labels
        is_level = level in sample.rows.levels
        return f"the strategy {labels.arm(sample.roles.treatment, level) if is_level else repr(labels(level))}"
    if not sample.has_several_arms:
        return "the study"
    if sample.roles.treatment is None:
        return "the respondents" if code else "the non-respondents"
    return f"the arm {sample.roles.labels.arm(sample.roles.treatment, sample.levels[code])}"


def every_level(sample: Sample) -> tuple[Group, ...]:
    """One group for each level, whose target population is the whole sample."""
    return tuple(Group.of(sample, code, arm_label(sample, code), None) for code in range(len(sample.levels)))


def require_linear(measure: Measure, subject: str) -> None:
    if not measure.is_linear:
        raise ModelError(f"{subject} needs a sum over observations, and a quantile is not one. Use a mean or a risk.")


def split_coefficients(
    stated: Mapping[int, Floats | float], n: int, population: Population
) -> tuple[dict[int, float], StatedCoefficients | None]:
    """Each arm's number in the estimand, by its code, and what multiplies it where the coefficient varies.

    Such an arm's number is a sign. An arm whose coefficient is 0 throughout the population is left out.
    """
    members = population.members(np.arange(n))
    numbers = {}
    varying = {}
    for code, coefficient in stated.items():
        values = np.broadcast_to(coefficient, n)
        values = without_rounding(values, np.abs(values[members]).max())
        in_population = values[members]
        if np.ptp(in_population) > 0:
            numbers[code] = -1.0 if in_population.max() <= 0 else 1.0
            varying[code] = numbers[code] * values
        elif in_population[0] != 0:
            numbers[code] = float(in_population[0])
    return numbers, StatedCoefficients(varying) if varying else None


def in_population(
    estimand: Estimand, groups: Sequence[Group], question: Question, population: Population
) -> tuple[Estimand, Question]:
    """The estimand and its question in a narrower population, where a coefficient that varied may be constant or 0."""
    if not isinstance(question.coefficients, StatedCoefficients):
        return estimand, replace(question, population=population)
    by_code = question.coefficients.by_code
    places = {groups[place].code: place for place in estimand.places}
    stated = {code: estimand.coefficient(place) * by_code.get(code, 1.0) for code, place in places.items()}
    numbers, varying = split_coefficients(stated, len(next(iter(by_code.values()))), population)
    numbers = numbers or dict.fromkeys(places, 0.0)  # Two rules agree there, so the gain is exactly 0.
    narrowed = replace(estimand, places=tuple(places[code] for code in numbers), coefficients=tuple(numbers.values()))
    return narrowed, Question(population, question.measure, varying, left_out=frozenset(places.keys() - numbers.keys()))
