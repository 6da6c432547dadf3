"""Covariate balance before and after the nominal weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.build import Arms
from cvxsens.arms.measures import OutcomeMean
from cvxsens.arms.question import Question
from cvxsens.arrays import Bools, Floats, effective_size
from cvxsens.containers import grouped
from cvxsens.data.design import Design
from cvxsens.errors import listing, python_only

_TOLERATED = 0.1
"""The usual limit on a standardised difference."""

_AGREED = _TOLERATED / 10
"""Arms whose standardised means are this close agree with each other."""


def standard_means(arm: ArmData, design: Design) -> Floats:
    """Three rows of the standardised terms' means: the target, the arm as it is, and the arm weighted."""
    standard = design.standard
    inside, plain = standard[arm.observations], arm.sample.sample_weights[arm.observations]
    totals = np.array([arm.target.totals(standard), plain @ inside, (arm.sample_weights * arm.nominal) @ inside])
    return totals[:, 1:] / totals[:, :1]


def whole_arms(arms: Arms) -> Arms:
    """Balance is about the weights for the treatment, so censored observations count too."""
    return arms.asking(Question(arms.population, OutcomeMean.of(arms.sample)))


def balance_table(arms: Arms) -> Any:
    """One row for each weighted arm and each column of the covariates' design."""
    return _table(arms, arms.sample.covariates)


def balance_of_every_level(arms: Arms) -> Any:
    """The same table with the factors' reference levels too."""
    return _table(arms, _with_every_level(arms.sample.covariates))


def _table(arms: Arms, design: Design) -> Any:
    arms.fits.require_fitted()
    arms = whole_arms(arms)
    centre, sd = (moment[design.varying] for moment in design.moments)
    parts = []
    for group in arms.fits.recipe.weighted:
        means = standard_means(arms.one(group), design)
        natural = dict(zip(("target", "mean_before", "mean_after"), centre + sd * means, strict=True))
        gaps = {"before": means[1] - means[0], "after": means[2] - means[0]}
        parts.append(
            pd.DataFrame({"level": [group.level] * len(sd), "term": design.standard_names[1:], **natural, **gaps})
        )
    return pd.concat(parts, ignore_index=True)


def _with_every_level(design: Design) -> Design:
    """The design with a column for every level of a factor, and every cell of an interaction, in place of contrasts.

    A reference level can be far out of balance when each of the other levels is only a little out.
    """
    if not design.categorical_terms:
        return design
    names, terms, sources, columns = [], [], [], []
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


def _cells(factors: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each product of one column from every factor of a term, with its name."""
    for cell in itertools.product(*itertools.starmap(_columns_of, factors.items())):
        names, columns = zip(*cell, strict=True)
        yield ":".join(names), math.prod(columns, start=1.0)


def _columns_of(factor: str, values: Any) -> list[tuple[str, Any]]:
    """An indicator for each level, or the factor's numeric columns. They are named as patsy names them."""
    if isinstance(values, pd.Categorical):
        return [(f"{factor}[T.{level}]", values.codes == code) for code, level in enumerate(values.categories)]
    if values.ndim == 1:
        return [(factor, values)]
    return [(f"{factor}[{place}]", column) for place, column in enumerate(values.T)]


def imbalance_notes(arms: Arms) -> list[str]:
    """A note for each arm whose weighted means are far from its target population's."""
    design = _with_every_level(arms.sample.covariates)
    if not len(design.varying):
        return []
    every_arm = list(map(whole_arms(arms).one, arms.groups))
    targets, _, weighted = np.stack([standard_means(arm, design) for arm in every_arm], axis=1)
    arms_agree = (np.ptp(weighted, axis=0) <= _AGREED) & (len(every_arm) > 1)

    def terms_out(gaps: Floats, is_out: Bools) -> str:
        places = (place for place in np.argsort(-gaps) if is_out[place])
        words, names = arms.sample.roles.labels.term, design.standard_names[1:]
        return listing((f"{words(names[place])} ({gaps[place]:.2f})" for place in places), 4)

    notes: list[str] = []
    shifted = ""
    for arm, gaps in zip(every_arm, np.abs(weighted - targets), strict=True):
        is_large = gaps > _least_large_gap(arm, n_terms=len(gaps))
        shifted = shifted or terms_out(gaps, is_large & arms_agree)
        if unbalanced := terms_out(gaps, is_large & ~arms_agree):
            notes.append(
                f"The nominal weights do not balance the covariates. In {arm.group.label} the standardised difference "
                f"from the target population is large for {unbalanced}. The estimate is then biased even with "
                "no hidden confounding: transform those covariates, or use more flexible or balancing weights."
                + python_only(" See study.plot_balance().")
            )
    # Overlap weights define their own population, so for them it is enough that the arms agree.
    if shifted and arms.population.tilt is None:
        notes.append(
            f"The weighted arms agree with each other on {shifted}, but differ from the target population by those "
            "standardised differences. The estimate is for the population that the weighted arms resemble."
        )
    return notes


def _least_large_gap(arm: ArmData, n_terms: int) -> float:
    """Chance is judged at the 5% level for all of an arm's terms together, from its effective sample size."""
    size = effective_size(arm.sample_weights * arm.nominal)
    return float(max(_TOLERATED, special.ndtri(1 - 0.025 / n_terms) / np.sqrt(size)))
