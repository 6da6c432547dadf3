"""Covariate balance before and after the nominal weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.build import Arms
from cvxsens.arms.measures import OutcomeMean
from cvxsens.arms.periods import steps_of
from cvxsens.arms.question import Question
from cvxsens.arms.stage import FOLLOW_UP, SELECTION, TREATMENT, StageName, default_stage, stages_of
from cvxsens.arms.target import TargetPopulation
from cvxsens.arrays import Bools, Floats, Ints, effective_size
from cvxsens.containers import grouped
from cvxsens.data.design import Design
from cvxsens.data.draws import Group
from cvxsens.data.panel_rows import PanelRows
from cvxsens.data.people import People
from cvxsens.data.table import Table
from cvxsens.endpoints.requirements import require_one_horizon
from cvxsens.errors import ModelError, listing, python_only, suggestion
from cvxsens.nuisance.periods import follow_up_terms

TOLERATED_DIFFERENCE = 0.1
"""The usual limit on a standardised difference."""

_AGREED = TOLERATED_DIFFERENCE / 10
"""Arms whose standardised means are this close agree with each other."""


@dataclass(frozen=True, eq=False)
class _Passage:
    """Those of a group who ``reached`` a stage, those who ``passed`` it, and the combined weights of the latter."""

    group: Group
    stage: StageName
    reached: TargetPopulation
    passed: Ints
    weights: Floats
    is_weighted: bool = True

    @classmethod
    def of(cls, arm: ArmData) -> _Passage:
        weights = arm.sample_weights * arm.nominal
        return cls(arm.group, arm.stage.name, arm.target, arm.observations, weights, arm.stage.is_weighted)


@dataclass(frozen=True, eq=False)
class StandardMeans:
    """The means of the standardised terms in an arm's target population, and in the arm before and after weighting."""

    target: Floats
    before: Floats
    after: Floats

    @classmethod
    def of(cls, arm: ArmData, design: Design) -> StandardMeans:
        return cls.at(_Passage.of(arm), design)

    @classmethod
    def at(cls, passage: _Passage, design: Design) -> StandardMeans:
        terms = design.standard[passage.passed]
        sample_weights = passage.reached.table.sample_weights[passage.passed]
        totals = np.array([passage.reached.totals(design.standard), sample_weights @ terms, passage.weights @ terms])
        # The first term is the constant, so its total is the sum of the weights.
        target, before, after = totals[:, 1:] / totals[:, :1]
        return cls(target, before, after)

    @property
    def gap_before(self) -> Floats:
        return self.before - self.target

    @property
    def gap_after(self) -> Floats:
        return self.after - self.target


def whole_arms(arms: Arms) -> Arms:
    """The arms with their censored observations too, since balance is about the weights for the treatment."""
    return arms.asking(Question(arms.population, OutcomeMean.of(arms.sample)))


def balance_table(arms: Arms, stage: str, every_level: bool = False) -> pd.DataFrame:
    """One row for each arm with weights at a stage, and each column of that stage's terms.

    With ``every_level`` the factors' reference levels have rows too.
    """
    arms.fits.require_fitted()
    design = design_at(arms, stage)
    if every_level:
        design = _with_plain_columns(_with_every_level(design), _table_at(arms, stage))
    return pd.concat(
        [_table(passage, design) for passage in _passages(arms, stage) if passage.is_weighted], ignore_index=True
    )


def in_period(table: pd.DataFrame, period: Hashable) -> pd.DataFrame:
    """One period's rows of a panel's table of balance."""
    if "period" not in table:
        raise ModelError("period picks one of a panel's periods, and this stage has none. Leave it out.")
    is_chosen = table["period"] == period
    if not is_chosen.any():
        raise ModelError(
            f"There is no period {period!r} with terms to balance. {suggestion(period, table['period'].unique())}"
        )
    return table[is_chosen].drop(columns="period")


def _table_at(arms: Arms, stage: str) -> Table:
    return arms.everyone.table if stage == SELECTION else arms.fits.recipe.rows.table


def _with_plain_columns(design: Design, table: Table) -> Design:
    """The design with each numeric column that it holds only in parts, as a spline does."""
    in_parts = [
        sources[0]
        for name, sources in zip(design.names, design.sources, strict=True)
        if len(sources) == 1 and name.endswith(")[0]") and str(sources[0]) not in design.names
    ]
    columns = [name for name in dict.fromkeys(in_parts) if table.column(name).dtype == float]
    names = tuple(map(str, columns))
    return replace(
        design,
        matrix=np.column_stack([design.matrix, *map(table.column, columns)]),
        names=design.names + names,
        terms=design.terms + names,
        sources=design.sources + tuple((name,) for name in columns),
    )


def design_at(arms: Arms, stage: str) -> Design:
    if stage == SELECTION:
        return arms.everyone.covariates
    rows = arms.fits.recipe.rows
    if stage == TREATMENT:
        return rows.covariates
    return rows.design(follow_up_terms(rows) if isinstance(rows, PanelRows) else rows.roles.censoring)


def _passages(arms: Arms, stage: str) -> list[_Passage]:
    """Each arm at a stage, with all who passed it, whether or not they were lost later."""
    if isinstance(arms.sample, People) and stage != SELECTION:
        return list(_in_each_period(arms, arms.sample, stage))
    if stage == FOLLOW_UP:
        require_one_horizon(arms, "The balance of follow-up")
        passed = arms.asking(Question(arms.population, arms.measure))
    else:
        passed = whole_arms(arms)
    return [_Passage.of(passed.one(group).at(StageName(stage))) for group in arms.groups]


def _in_each_period(arms: Arms, people: People, stage: str) -> Iterator[_Passage]:
    """Each has just its own period's weights, which are to make those who passed it resemble all who reached it."""
    rows = people.rows
    for group in arms.groups:
        for step in steps_of(arms.fits.recipe.period_models, group.code, arms.population.kept):
            passed = step.reached[step.has_passed]
            if step.name.kind == stage and len(passed):
                weights = rows.sample_weights[passed] / step.chances(arms.fits)[0, passed]
                reached = TargetPopulation(rows, step.reached, rows.sample_weights)
                yield _Passage(group, step.name, reached, passed, weights)


def _table(passage: _Passage, design: Design) -> pd.DataFrame:
    every_centre, every_sd = design.moments
    centre = every_centre[design.varying]
    sd = every_sd[design.varying]
    means = StandardMeans.at(passage, design)
    columns = {
        "level": [passage.group.level] * len(sd),
        "term": design.standard_names[1:],
        "target": centre + sd * means.target,
        "mean_before": centre + sd * means.before,
        "mean_after": centre + sd * means.after,
        "before": means.gap_before,
        "after": means.gap_after,
    }
    table = pd.DataFrame(columns)
    rows = passage.reached.table
    if not isinstance(rows, PanelRows):
        return table
    # The time and the earlier treatments are the same for all who reached a period, and so need no balancing.
    varies = np.ptp(design.standard[passage.reached.observations, 1:], axis=0) > 0
    return table[varies].assign(period=rows.table.periods[rows.period[passage.passed[0]]])


def _with_every_level(design: Design) -> Design:
    """The design with a column for every level of a factor, and every cell of an interaction, in place of contrasts.

    A reference level can be far out of balance when each of the other levels is only a little out.
    """
    if not design.categorical_terms:
        return design
    names = []
    terms = []
    sources = []
    columns = []
    for term, places in grouped(zip(design.terms, itertools.count())).items():
        if term in design.categorical_terms:
            named_columns = _cells(design.categorical_terms[term])
        else:
            named_columns = ((design.names[place], design.matrix[:, place]) for place in places)
        for name, column in named_columns:
            names.append(name)
            terms.append(term)
            sources.append(design.sources[places[0]])
            columns.append(column)
    matrix = np.stack(columns, axis=1, dtype=float)
    return Design(matrix, tuple(names), tuple(terms), tuple(sources), design.sample_weights)


def _cells(factors: Mapping[str, pd.Categorical | Floats]) -> Iterator[tuple[str, Floats]]:
    """Each product of one column from every factor of a term, with its name."""
    columns_by_factor = [_columns_of(factor, values) for factor, values in factors.items()]
    for cell in itertools.product(*columns_by_factor):
        names, columns = zip(*cell, strict=True)
        yield ":".join(names), math.prod(columns, start=np.ones(1))


def _columns_of(factor: str, values: pd.Categorical | Floats) -> list[tuple[str, Floats]]:
    """An indicator for each level, or the factor's numeric columns. They are named as patsy names them."""
    if isinstance(values, pd.Categorical):
        return [(f"{factor}[T.{level}]", values.codes == code) for code, level in enumerate(values.categories)]
    if values.ndim == 1:
        return [(factor, values)]
    return [(f"{factor}[{place}]", column) for place, column in enumerate(values.T)]


def imbalance_notes(arms: Arms) -> list[str]:
    """A note for each arm whose weighted means are far from its target population's, at any stage up to treatment."""
    stages = [stage for stage in stages_of(arms.sample) if stage != FOLLOW_UP]
    return [note for stage in stages for note in _imbalance_at(arms, stage)]


def _imbalance_at(arms: Arms, stage: str) -> list[str]:
    design = _with_every_level(design_at(arms, stage))
    if not len(design.varying):
        return []
    passages = _passages(arms, stage)
    plot = "plot_balance()" if stage == default_stage(arms.sample) else f"plot_balance(stage={stage!r})"
    every_means = [StandardMeans.at(passage, design) for passage in passages]
    spread_between_arms = np.ptp([means.after for means in every_means], axis=0)
    n_periods = len({passage.stage for passage in passages})
    arms_agree = (spread_between_arms <= _AGREED) & (len(passages) > 1) & (n_periods == 1)

    def listed(gaps: Floats, is_listed: Bools) -> str:
        """The chosen terms with their gaps, the largest first."""
        names = design.standard_names[1:]
        label = arms.sample.roles.labels.term
        terms = [term for term in np.argsort(-gaps) if is_listed[term]]
        return listing([f"{label(names[term])} ({gaps[term]:.2f})" for term in terms], 4)

    notes: dict[Group, str] = {}
    shifted = ""
    for passage, means in zip(passages, every_means, strict=True):
        gaps = np.abs(means.gap_after)
        is_large = gaps > _least_large_gap(passage, n_terms=len(gaps) * n_periods)
        shifted = shifted or listed(gaps, is_large & arms_agree)
        unbalanced = listed(gaps, is_large & ~arms_agree)
        if unbalanced and passage.group not in notes:  # In a panel, the first period at fault speaks for the others.
            where = ", at ".join(filter(None, [passage.group.label, passage.stage.period]))
            notes[passage.group] = (
                f"The nominal weights do not balance the covariates. In {where} the standardised difference "
                f"from the target population is large for {unbalanced}. The estimate is then biased even with "
                "no hidden confounding: transform those covariates, or use more flexible or balancing weights."
                + python_only(f" See study.{plot}.")
            )
    # Overlap weights define their own population, so for them it is enough that the arms agree.
    if not shifted or arms.population.tilt is not None:
        return list(notes.values())
    of_shift = (
        f"The weighted arms agree with each other on {shifted}, but differ from the target population by those "
        "standardised differences. The estimate is for the population that the weighted arms resemble."
    )
    return [*notes.values(), of_shift]


def _least_large_gap(passage: _Passage, n_terms: int) -> float:
    """The usual limit, or if it is greater, the gap that chance would give any of the terms once in twenty samples."""
    size = effective_size(passage.weights)
    critical_value = special.ndtri(1 - 0.025 / n_terms)  # With Bonferroni's correction.
    return float(max(TOLERATED_DIFFERENCE, critical_value / np.sqrt(size)))
