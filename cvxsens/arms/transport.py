"""The people to whom a study is to be carried, as the user describes them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import pandas as pd

from cvxsens import arguments
from cvxsens.data.sample import Sample
from cvxsens.data.stacked import StackedMeans, StackedSample
from cvxsens.data.table import Table
from cvxsens.data.terms import Terms, TermsLike
from cvxsens.errors import DataError, ModelError, argument, python_only


@dataclass(frozen=True, init=False, eq=False)
class Target:
    """People who are not in the study, for whom the effect is wanted: pass it as ``among``.

    It adds the stage ``"selection"``, whose weights are the odds against being in the study. Doubt them with
    `ConstraintSet.at`. The estimand is an average effect or a mean, with any statistic, contrast or rule.

    Parameters
    ----------
    population : DataFrame or dict
        A table with the terms' columns, under the study's names. It needs no outcome or treatment. The odds then come
        from a logistic regression on both tables, and a resample draws its rows apart from the study's.

        Or a dict from columns to their published means. The study is then weighted to those by entropy balancing, as
        in a matching-adjusted indirect comparison, and the means are taken as exact.
    terms : str or list, optional
        What being in the study depends on. By default the study's covariates, or a dict's columns.
    sample_weights : column name, optional
        The table's survey weights.

    Examples
    --------
    >>> table = cs.datasets.nhefs()
    >>> study = cs.Study(table, outcome="wt82_71", treatment="qsmk", covariates="sex + age + wt71", missing="drop",
    ...                  among=cs.Target({"age": 50, "sex": 0.4}))
    >>> bounds = study.bounds(cs.OddsRatio(1.2) & cs.OddsRatio(1.2).at("selection"))
    >>> bounds.lower < study.estimate < bounds.upper
    True
    """

    _population: Table | dict[Hashable, float]
    _terms: Terms | None
    _sample_weights: Hashable | None

    def __init__(
        self,
        population: pd.DataFrame | Mapping[Hashable, float],
        terms: TermsLike | None = None,
        sample_weights: Hashable | None = None,
    ) -> None:
        checked = _checked_population(population)
        if isinstance(checked, dict) and sample_weights is not None:
            raise ModelError("Published means have no rows to weight. Leave the Target's sample_weights out.")
        checked_terms = None if terms is None else Terms.of(terms)
        arguments.settle(self, _population=checked, _terms=checked_terms, _sample_weights=sample_weights)

    def __repr__(self) -> str:
        population = self._population
        shown = [repr(population) if isinstance(population, dict) else f"<{len(population):,} rows>"]
        if self._terms is not None:
            shown.append(f"terms={self._terms!r}")
        if self._sample_weights is not None:
            shown.append(f"sample_weights={self._sample_weights!r}")
        return f"Target({', '.join(shown)})"


def _checked_population(population: object) -> Table | dict[Hashable, float]:
    if isinstance(population, Mapping | pd.Series):
        advice = python_only("A dict holds means. Give rows as a DataFrame.", "Correct it, or leave it out.")
        means = {
            name: arguments.number(f"The target's mean of {name!r}", mean, advice=advice)
            for name, mean in population.items()
        }
        if not means:
            raise ModelError("A Target needs the mean of at least one column.", argument="among")
        return means
    if not hasattr(population, "columns"):
        raise ModelError(
            f"A Target is a table, or a dict from columns to their means, not a {type(population).__name__}.",
            argument="among",
        )
    try:
        return Table(population)
    except DataError as error:
        raise DataError(f"In the target: {error}", argument="among") from None


def selection_terms(target: Target, covariates: Terms) -> Terms:
    population = target._population  # noqa: SLF001
    default = Terms.of(list(population)) if isinstance(population, dict) else covariates
    return target._terms or default  # noqa: SLF001


def stacked_with(sample: Sample, target: Target, drop_missing: bool) -> StackedSample:
    population = target._population  # noqa: SLF001
    if isinstance(population, dict):
        stacked: StackedSample = StackedMeans.of_means(sample, population)
    else:
        stacked = StackedSample.of(sample, population, target._sample_weights, drop_missing)  # noqa: SLF001
    if not any(stacked.covariates.sources):
        raise ModelError(
            "The target has no terms, so nothing would tell it from the study. Name what being in the study depends "
            "on, as in " + argument("target_terms", "age + sex", python="Target(table, 'age + sex')") + ".",
            argument="among",
        )
    return stacked
