"""The estimands that a user writes: a contrast of the levels, and the value of a treatment rule."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvxsens import arguments
from cvxsens.arrays import Floats
from cvxsens.data.binding import unmarked
from cvxsens.data.sample import Sample
from cvxsens.data.table import numbers_of
from cvxsens.data.terms import Terms
from cvxsens.data.treatment import describe_levels, find_level
from cvxsens.errors import DataError, ModelError, argument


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

    _terms: tuple[tuple[Hashable, float | Terms], ...]

    def __init__(self, coefficients: Mapping[Hashable, float | str]) -> None:
        if not isinstance(coefficients, Mapping):
            raise ModelError(
                f"Contrast needs a dict from levels to coefficients, such as {{2: 1, 0: -1}}, not {coefficients!r}."
            )
        checked = {level: _checked_coefficient(level, value) for level, value in coefficients.items()}
        if not any(checked.values()):
            raise ModelError("Contrast needs at least one coefficient that is not zero.")
        arguments.settle(self, _terms=tuple(checked.items()))

    @property
    def coefficients(self) -> dict[Hashable, float | str]:
        return {level: str(value.spec) if isinstance(value, Terms) else value for level, value in self._terms}

    def __repr__(self) -> str:
        entries = ", ".join(f"{level!r}: {coefficient_text(value)}" for level, value in self._terms)
        return f"Contrast({{{entries}}})"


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
        A second rule, whose mean outcome is subtracted. In a panel, each rule is applied to each row, and is an arm.

    Examples
    --------
    >>> study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="qsmk", missing="drop",
    ...                  covariates="sex + age + wt71", estimand=cs.Policy("age >= 45", against=0))
    >>> bounds = study.bounds(cs.OddsRatio(1.5))
    >>> 0 < bounds.lower < study.estimate < bounds.upper
    True
    """

    _rules: tuple[Hashable, ...]

    def __init__(self, rule: Hashable, against: Hashable | None = None) -> None:
        rules = [rule] if against is None else [rule, against]
        if not all(map(np.isscalar, rules)):
            raise ModelError(
                "A Policy's rule is a level, or an expression such as 'age >= 45'. Put a Series in the table first."
            )
        arguments.settle(self, _rules=tuple(Terms.of(rule) if isinstance(rule, str) else rule for rule in rules))

    def __repr__(self) -> str:
        return f"Policy({', against='.join(map(repr, self._rules))})"


def _checked_coefficient(level: Hashable, value: object) -> float | Terms:
    if isinstance(value, str):
        return Terms.of(value)
    return arguments.number(f"The coefficient of {level!r}", value)


def coefficient_text(value: float | Terms) -> str:
    return repr(value) if isinstance(value, Terms) else f"{value:g}"


def coefficients_of(contrast: Contrast) -> dict[Hashable, float | Terms]:
    return dict(contrast._terms)  # noqa: SLF001


def rules_of(policy: Policy) -> tuple[Hashable, ...]:
    """Its rule, and then any rule that it is compared against. One that was given as text is `Terms`."""
    return policy._rules  # noqa: SLF001


def expressions_of(estimand: object) -> list[Terms]:
    """The texts in an estimand, each of which may be an expression of the table's columns."""
    parts: list[object] = []
    if isinstance(estimand, Contrast):
        parts += coefficients_of(estimand).values()
    if isinstance(estimand, Policy):
        parts += rules_of(estimand)
    return [part for part in parts if isinstance(part, Terms)]


def evaluated(estimand: Contrast | Policy, sample: Sample) -> dict[int, Floats | float]:
    """Each arm's coefficient, by its code."""
    for terms in expressions_of(estimand):
        if terms in sample.expressions:
            columns, _ = sample.expressions[terms]
            sample.require_pretreatment(columns, "estimand")
    return _of_contrast(estimand, sample) if isinstance(estimand, Contrast) else _of_policy(estimand, sample)


def _of_contrast(contrast: Contrast, sample: Sample) -> dict[int, Floats | float]:
    coefficients = coefficients_of(contrast)
    texts = {level: coefficient_text(value) for level, value in coefficients.items()}
    name = argument("contrast", texts, python=repr(contrast))
    by_code: dict[int, Floats | float] = {}
    for level, coefficient in coefficients.items():
        code = find_level(level, sample.levels, name)
        if code in by_code:
            raise ModelError(name + " names one level twice. Give each level one coefficient.", argument="estimand")
        if isinstance(coefficient, Terms):
            columns, value = sample.expressions[coefficient]
            by_code[code] = numbers_of(value, f"The expression {coefficient}", sample.table, columns)
        else:
            by_code[code] = coefficient
    return by_code


def _of_policy(policy: Policy, sample: Sample) -> dict[int, Floats | float]:
    """Each arm's probability under the rule, less that under the other. Later levels come first, as in a contrast."""
    name = argument("policy", python=repr(policy))
    rule, *others = rules_of(policy)
    coefficients = chances_under(rule, sample, name)
    for other in others:
        coefficients -= chances_under(other, sample, name)
    return {code: coefficients[code] for code in reversed(range(len(sample.levels)))}


def chances_under(rule: Hashable, sample: Sample, name: str) -> Floats:
    """The probability that a rule gives each observation each level, by level and observation."""
    is_expression = rule in sample.expressions
    if isinstance(rule, Terms):
        values = np.ravel(unmarked(sample.expressions[rule][1] if is_expression else rule.spec))
    else:
        values = np.array([rule])
    which, distinct = pd.factorize(pd.Series(values), use_na_sentinel=False)
    are_levels = distinct.dtype != bool and set(distinct) <= set(sample.levels)
    are_chances = (
        len(sample.levels) == 2 and distinct.dtype.kind in "bif" and distinct.min() >= 0 and distinct.max() <= 1
    )
    if is_expression and are_levels and are_chances:
        _require_one_meaning(distinct.tolist(), sample, name)

    chances = np.zeros((len(sample.levels), sample.n))
    if are_chances and not are_levels:
        treated = treated_code(sample)
        chances[treated] = distinct.to_numpy(float)[which]
        chances[1 - treated] = 1 - chances[treated]
    else:
        codes = np.array([find_level(level, sample.levels, name) for level in distinct])
        chances[codes[which], np.arange(sample.n)] = 1.0
    return chances


def _require_one_meaning(numbers: list[float], sample: Sample, name: str) -> None:
    """Each number must assign the same arm whether it is read as a level or as a probability of treatment."""
    if sample.treated is None:
        return
    treated_level = sample.levels[sample.treated]
    if any(number != (1 if number == treated_level else 0) for number in numbers):
        raise ModelError(
            name + f" gives {describe_levels(numbers)}, which mean one thing as levels of the treatment "
            "and another as probabilities of treatment. Write a comparison, which is true for those to treat."
        )


def treated_code(sample: Sample) -> int:
    """The code of the treated level, or the error that says why it is not known."""
    name = sample.roles.treatment
    levels = describe_levels(sample.levels)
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
