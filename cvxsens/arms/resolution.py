"""From the estimand that a user names to its arms, their target population, and the words for it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from cvxsens import arguments
from cvxsens.arms.coefficients import StatedCoefficients
from cvxsens.arms.contrasts import (
    Contrast,
    Policy,
    coefficient_text,
    coefficients_of,
    evaluated,
    rules_of,
    treated_code,
)
from cvxsens.arms.estimands import (
    Estimand,
    arm_label,
    effect_words,
    level_words,
    make_estimand,
    require_linear,
    split_coefficients,
    units_of_one_arm,
)
from cvxsens.arms.measures import Measure, OutcomeMean
from cvxsens.arms.populations import Population
from cvxsens.arms.question import Question
from cvxsens.data.draws import Group
from cvxsens.data.people import People
from cvxsens.data.sample import Sample
from cvxsens.data.terms import Terms
from cvxsens.errors import ModelError, argument

NON_RESPONSE = ("mean", "nonrespondent_mean")
NAMES = ("ate", "att", "atc", "ato", *NON_RESPONSE)

NamedEstimand = str | Contrast | Policy


def checked_estimand(estimand: object, treatment: object, treated: object) -> NamedEstimand:
    """An estimand that suits whether there is a treatment."""
    if isinstance(estimand, Mapping):
        raise ModelError(f"Wrap the coefficients: estimand=Contrast({estimand!r}).")
    known = estimand if isinstance(estimand, Contrast | Policy) else arguments.choice("estimand", estimand, NAMES)
    name = argument("estimand", known)
    if known in NON_RESPONSE and (treatment is not None or treated is not None):
        raise ModelError(
            name + " is about missing outcomes and takes no treatment. Leave that out.", argument="treatment"
        )
    if known not in NON_RESPONSE and treatment is None:
        advice = ". For missing outcomes, use " + argument("estimand", "mean") + "."
        raise ModelError(name + " needs " + argument("treatment") + advice, argument="treatment")
    return known


@dataclass(frozen=True)
class _Comparison:
    """Which arms an estimand compares, and for whom."""

    numbers: Mapping[int, float]
    """Each arm's coefficient, by its code."""
    words: str
    target: int | None = None
    """The code of the arm that is the target population; None for everyone."""
    varying: StatedCoefficients | None = None


def resolve(
    named: NamedEstimand, effect: str, sample: Sample, everyone: Sample, measure: Measure, population: Population
) -> tuple[tuple[Group, ...], Estimand, Question]:
    """The arms, how they combine, and what is asked of each. ``everyone`` also holds any target's rows."""
    if isinstance(named, Policy) and isinstance(sample, People):
        comparison = _of_strategies(effect, sample, measure, population)
    elif isinstance(named, Contrast | Policy):
        comparison = _of_coefficients(named, effect, everyone, measure, population)
    elif named in NON_RESPONSE:
        comparison = _of_non_response(named, sample, measure, population)
    else:
        comparison = _of_two_arms(named, sample, measure, population)
    groups = tuple(Group.of(sample, code, arm_label(sample, code), comparison.target) for code in comparison.numbers)
    coefficients = list(comparison.numbers.values())
    estimand = make_estimand(sample, measure, range(len(groups)), coefficients, effect, comparison.words)
    if isinstance(named, Policy) and len(rules_of(named)) == 1:
        estimand = replace(estimand, units=units_of_one_arm(measure), is_comparison=False)
    return groups, estimand, Question(population, measure, comparison.varying)


def _of_two_arms(name: str, sample: Sample, measure: Measure, population: Population) -> _Comparison:
    treated = treated_code(sample)
    control = 1 - treated
    numbers = {treated: 1.0, control: -1.0}
    words = effect_words(sample, measure, f"{level_words(sample, treated)} against {level_words(sample, control)}")
    if name == "att":
        return _Comparison(numbers, f"{words} among the treated{population.suffix}", target=treated)
    if name == "atc":
        return _Comparison(numbers, f"{words} among the controls{population.suffix}", target=control)
    return _Comparison(numbers, words + population.suffix)


def _of_strategies(effect: str, people: People, measure: Measure, population: Population) -> _Comparison:
    """A panel's rule, and any that it is compared against, are its only two levels."""
    numbers = dict(zip(range(len(people.levels)), [1.0, -1.0], strict=False))
    strategies = _versus(effect).join(arm_label(people, code) for code in numbers)
    return _Comparison(numbers, f"The {measure.words} under {strategies}, in every period{population.suffix}")


def _versus(effect: str) -> str:
    return ", minus that under " if effect == "difference" else ", against that under "


def _of_non_response(name: str, sample: Sample, measure: Measure, population: Population) -> _Comparison:
    """The respondents have the code 1."""
    words = f"The {measure.words}"
    if isinstance(measure, OutcomeMean):
        words = f"Mean of {sample.roles.labels(sample.roles.outcome)}"
    if not sample.has_several_arms:
        return _Comparison({1: 1.0}, words + _for_whom(population), target=1)
    if name == "mean":
        return _Comparison({1: 1.0}, words + _for_whom(population))
    return _Comparison({1: 1.0}, f"{words} among the non-respondents{population.suffix}", target=0)


def _for_whom(population: Population) -> str:
    return population.suffix or " over all observations"


def _of_coefficients(
    named: Contrast | Policy, effect: str, sample: Sample, measure: Measure, population: Population
) -> _Comparison:
    numbers, varying = split_coefficients(evaluated(named, sample), sample.n, population)
    if not numbers:
        raise ModelError("The estimand is 0, since every coefficient is. Check its rules or expressions.")
    mixes_arms = isinstance(named, Policy) and not set(numbers.values()) <= {-1, 1}
    if varying or mixes_arms:
        require_linear(measure, "A coefficient that varies, or a rule that mixes the arms,")
    if varying and effect != "difference":
        _require_two_means(named, effect, varying)
    if isinstance(named, Policy):
        words = _policy_words(named, effect, sample, measure) + "," + _for_whom(population)
    else:
        words = _contrast_words(named, numbers, sample, measure, _for_whom(population))
    return _Comparison(numbers, words, varying=varying)


def _require_two_means(named: Contrast | Policy, effect: str, varying: StatedCoefficients) -> None:
    """Those on whom two rules agree drop out of their difference, but would not drop out of their ratio."""
    are_weights = all(values.min() >= 0 for values in varying.by_code.values())
    if not (effect == "ratio" and isinstance(named, Contrast) and are_weights):
        raise ModelError(
            "A ratio needs two arms' means, and the terms of a rule or of these coefficients are not two such "
            "means. Use " + argument("effect", "difference") + ", or pick a group with " + argument("among") + "."
        )


def _policy_words(policy: Policy, effect: str, sample: Sample, measure: Measure) -> str:
    return f"The {measure.words} under " + _versus(effect).join(_rule_words(rule, sample) for rule in rules_of(policy))


def _rule_words(rule: Hashable, sample: Sample) -> str:
    labels = sample.roles.labels
    if isinstance(rule, Terms) and rule in sample.expressions:
        return f"the rule {labels(rule.spec)!r}"
    if isinstance(rule, Terms):
        return f"{labels.level(sample.roles.treatment, rule.spec)} for all"
    if rule in sample.levels:
        return f"{labels.level(sample.roles.treatment, rule)} for all"
    return f"treatment with probability {rule:g} for all"


def _contrast_words(
    contrast: Contrast, numbers: Mapping[int, float], sample: Sample, measure: Measure, for_whom: str
) -> str:
    """A pair reads as one level against the other, since a sum with signs would misstate a ratio."""
    arm = partial(sample.roles.labels.arm, sample.roles.treatment)
    heading = f"Contrast of {measure.words}{for_whom}: "
    if sample.expressions:
        stated = coefficients_of(contrast).items()
        return heading + " + ".join(f"{coefficient_text(value)} × ({arm(level)})" for level, value in stated)
    if sorted(numbers.values()) == [-1, 1]:
        level_with = {number: level_words(sample, code) for code, number in numbers.items()}
        return effect_words(sample, measure, f"{level_with[1]} against {level_with[-1]}") + for_whom
    return heading + " ".join(f"{number:+g} × ({arm(sample.levels[code])})" for code, number in numbers.items())
