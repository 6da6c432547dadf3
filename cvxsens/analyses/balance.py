"""Covariate balance before and after the nominal weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.build import Arms
from cvxsens.arms.measures import OutcomeMean
from cvxsens.arms.question import Question
from cvxsens.arms.stage import FOLLOW_UP, SELECTION, StageName, default_stage, stages_of
from cvxsens.arms.view import design_of
from cvxsens.arrays import Bools, Floats, effective_size
from cvxsens.containers import grouped
from cvxsens.data.design import Design
from cvxsens.endpoints.requirements import require_one_horizon
from cvxsens.errors import listing, python_only

_TOLERATED = 0.1
"""The usual limit on a standardised difference."""

_AGREED = _TOLERATED / 10
"""Arms whose standardised means are this close agree with each other."""


@dataclass(frozen=True, eq=False)
class StandardMeans:
    """The means of the standardised terms in an arm's target population, and in the arm before and after weighting."""

    target: Floats
    before: Floats
    after: Floats

    @classmethod
    def of(cls, arm: ArmData, design: Design) -> StandardMeans:
        terms = design.standard[arm.observations]
        sample_weights = arm.sample.sample_weights[arm.observations]
        combined_weights = arm.sample_weights * arm.nominal
        totals = np.array([arm.target.totals(design.standard), sample_weights @ terms, combined_weights @ terms])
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
    tables = []
    for arm in _arms_at(arms, stage):
        design = design_of(arm, None)
        if every_level:
            design = _with_every_level(design)
        if arm.stage.is_weighted:
            tables.append(_table(arm, design))
    return pd.concat(tables, ignore_index=True)


def _arms_at(arms: Arms, stage: str) -> list[ArmData]:
    """Each arm at a stage, with all who passed it, whether or not they were lost later."""
    if stage == FOLLOW_UP:
        require_one_horizon(arms, "The balance of follow-up")
        passed = arms.asking(Question(arms.population, arms.measure))
    else:
        passed = whole_arms(arms)
    return [passed.one(group).at(StageName(stage)) for group in arms.groups]


def _table(arm: ArmData, design: Design) -> pd.DataFrame:
    every_centre, every_sd = design.moments
    centre = every_centre[design.varying]
    sd = every_sd[design.varying]
    means = StandardMeans.of(arm, design)
    columns = {
        "level": [arm.group.level] * len(sd),
        "term": design.standard_names[1:],
        "target": centre + sd * means.target,
        "mean_before": centre + sd * means.before,
        "mean_after": centre + sd * means.after,
        "before": means.gap_before,
        "after": means.gap_after,
    }
    return pd.DataFrame(columns)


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
    table = arms.everyone if stage == SELECTION else arms.sample
    design = _with_every_level(table.covariates)
    if not len(design.varying):
        return []
    every_arm = _arms_at(arms, stage)
    plot = "plot_balance()" if stage == default_stage(arms.sample) else f"plot_balance(stage={stage!r})"
    every_means = [StandardMeans.of(arm, design) for arm in every_arm]
    spread_between_arms = np.ptp([means.after for means in every_means], axis=0)
    arms_agree = (spread_between_arms <= _AGREED) & (len(every_arm) > 1)

    def listed(gaps: Floats, is_listed: Bools) -> str:
        """The chosen terms with their gaps, the largest first."""
        names = design.standard_names[1:]
        label = arms.sample.roles.labels.term
        terms = [term for term in np.argsort(-gaps) if is_listed[term]]
        return listing([f"{label(names[term])} ({gaps[term]:.2f})" for term in terms], 4)

    notes: list[str] = []
    shifted = ""
    for arm, means in zip(every_arm, every_means, strict=True):
        gaps = np.abs(means.gap_after)
        is_large = gaps > _least_large_gap(arm, n_terms=len(gaps))
        shifted = shifted or listed(gaps, is_large & arms_agree)
        unbalanced = listed(gaps, is_large & ~arms_agree)
        if unbalanced:
            notes.append(
                f"The nominal weights do not balance the covariates. In {arm.group.label} the standardised difference "
                f"from the target population is large for {unbalanced}. The estimate is then biased even with "
                "no hidden confounding: transform those covariates, or use more flexible or balancing weights."
                + python_only(f" See study.{plot}.")
            )
    # Overlap weights define their own population, so for them it is enough that the arms agree.
    if shifted and arms.population.tilt is None:
        notes.append(
            f"The weighted arms agree with each other on {shifted}, but differ from the target population by those "
            "standardised differences. The estimate is for the population that the weighted arms resemble."
        )
    return notes


def _least_large_gap(arm: ArmData, n_terms: int) -> float:
    """The usual limit, or if it is greater, the gap that chance would give any of the terms once in twenty samples."""
    size = effective_size(arm.sample_weights * arm.nominal)
    critical_value = special.ndtri(1 - 0.025 / n_terms)  # With Bonferroni's correction.
    return float(max(_TOLERATED, critical_value / np.sqrt(size)))
