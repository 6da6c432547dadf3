"""The table and the study that the flags describe."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

import cvxsens as cs
from cvxsens import arguments
from cvxsens.cli.names import in_the_spelling_of, named_columns
from cvxsens.cli.target import naming_the_file, target_of
from cvxsens.files.reading import read_table

_Statistic = cs.Quantile | cs.RestrictedMean | cs.Risk
_Weighting = cs.ContinuationRatio | cs.StableBalancing | cs.EntropyBalancing | cs.Given
_Population = cs.Overlap | cs.Trimmed | cs.Target


@dataclass(frozen=True)
class Description:
    """The target population and the statistic, as the output files name them."""

    population: str | None
    statistic: str
    statistic_at: float | None
    details: dict[str, object]
    """What other flags say of the question, each only if it was given, and the stage of a varied model that has one."""

    @classmethod
    def of(cls, flags: Namespace, stage: str | None = None) -> Description:
        statistic, statistic_at = _named_statistic(flags)
        details = {
            "censoring": flags.censoring,
            "cause": flags.cause,
            "policy": flags.policy,
            "against": flags.against,
            "target": None if flags.target is None else str(flags.target),
            "target_means": dict(flags.target_means) if flags.target_means else None,
            "target_terms": flags.target_terms,
            "target_weights": flags.target_weights,
            "panel": None if flags.panel is None else tuple(flags.panel),
            "stage": stage,
        }
        given = {name: value for name, value in details.items() if value is not None}
        return cls(_named_population(flags), statistic, statistic_at, given)

    def main_fields(self) -> dict[str, object]:
        return {"population": self.population, "statistic": self.statistic, "statistic_at": self.statistic_at}


def _named_population(flags: Namespace) -> str | None:
    restrictions = []
    if flags.overlap or flags.estimand == "ato":
        restrictions.append("overlap")
    if flags.trim is not None:
        restrictions.append(f"trimmed at {flags.trim:g}")
    if flags.target is not None or flags.target_means:
        restrictions.append("target")
    if flags.among:
        restrictions.append(flags.among)
    return "; ".join(restrictions) or None


def _named_statistic(flags: Namespace) -> tuple[str, float | None]:
    """The statistic's name, and its level or horizon."""
    if flags.curves is not None:
        name = "survival" if flags.cause is None else "cumulative_incidence"
        return name, None
    if flags.quantile is not None:
        return "quantile", flags.quantile
    if flags.restricted_mean is not None:
        return "restricted_mean", flags.restricted_mean
    if flags.risk is not None:
        return "risk", flags.risk
    return "mean", None


def load_study(flags: Namespace, after_reading: Callable[[], None]) -> tuple[cs.Study, Namespace]:
    """The study, and the flags with the file's own spelling of each column."""
    # These can be refused before the file is read.
    _weighting(flags)
    _by_score(flags)
    _statistic(flags)

    table = read_table(
        flags.file,
        encoding=flags.encoding,
        separator=flags.separator,
        decimal=flags.decimal,
        sheet=flags.sheet,
        needed=named_columns(flags),
    )
    after_reading()
    # Messages name observations by the index, and people count from 1.
    table = table.set_axis(range(1, len(table) + 1))
    flags = in_the_spelling_of(table, flags)
    target = target_of(flags)
    after_reading()
    with naming_the_file(flags):
        return _study(table, target, flags), flags


def _study(table: pd.DataFrame, target: cs.Target | None, flags: Namespace) -> cs.Study:
    return cs.Study(
        table,
        outcome=flags.outcome,
        treatment=flags.treatment,
        treated=flags.treated,
        covariates=flags.covariate_columns or flags.covariates,
        estimand=_estimand(table, flags),
        outcome_model=flags.outcome_model,
        stabilized=not flags.unstabilized,
        effect=flags.effect or "difference",
        sample_weights=flags.sample_weights,
        cluster=flags.cluster,
        missing=flags.missing or "raise",
        strata=flags.strata,
        event=flags.event,
        censoring=flags.censoring,
        weights=_weighting(flags),
        among=_among(flags.among, target or _by_score(flags)),
        statistic=_statistic(flags),
        panel=flags.panel,
    )


def _estimand(table: pd.DataFrame, flags: Namespace) -> str | cs.Contrast | cs.Policy:
    if flags.policy is not None:
        against = None if flags.against is None else _rule(flags.against)
        return cs.Policy(_rule(flags.policy), against)
    if flags.contrast:
        return cs.Contrast(dict(flags.contrast))
    curves_of_every_level = flags.curves is not None and flags.estimand in (None, "ate") and flags.treated is None
    if flags.estimand != "pairwise" and not curves_of_every_level:
        return flags.estimand or "ate"
    # These need a study of some contrast of the levels, and any will do. With no two, the study says what is wrong.
    if flags.treatment not in table:
        return "ate"
    levels = table[flags.treatment].value_counts().index.tolist()
    if len(levels) < 2:
        return "ate"
    return cs.Contrast({levels[0]: 1, levels[1]: -1})


def _rule(text: str) -> str | float:
    """A rule such as 0.3 is a probability of treatment. Any other is a level or an expression."""
    return float(text) if re.fullmatch(r"0?\.\d+", text) else text


def _by_score(flags: Namespace) -> cs.Overlap | cs.Trimmed | None:
    if flags.overlap:
        return cs.Overlap()
    if flags.trim is not None:
        return cs.Trimmed(flags.trim)
    return None


def _among(query: str | None, population: _Population | None) -> str | _Population | tuple[str, _Population] | None:
    if population is None:
        return query
    return population if query is None else (query, population)


def _statistic(flags: Namespace) -> _Statistic | None:
    if flags.quantile is not None:
        return cs.Quantile(flags.quantile)
    if flags.restricted_mean is not None:
        return cs.RestrictedMean(flags.restricted_mean)
    if flags.risk is not None:
        return cs.Risk(flags.risk, flags.cause)
    if not flags.curves:
        return None
    last = max(arguments.number("times", time, 0) for time in flags.curves)
    if last == 0:
        raise arguments.refusal("times", "needs a time above 0.")
    return cs.Risk(last, flags.cause)


def _weighting(flags: Namespace) -> _Weighting | None:
    if flags.continuation_ratio:
        return cs.ContinuationRatio(flags.continuation_ratio)
    if flags.stable_balancing is not None:
        return cs.StableBalancing(flags.stable_balancing)
    if flags.entropy_balancing:
        return cs.EntropyBalancing()
    if flags.given_propensity is not None or flags.given_weights is not None:
        return cs.Given(propensity=flags.given_propensity, weights=flags.given_weights)
    return None
