"""The table and the study that the flags describe."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import pandas as pd

import cvxsens as cs
from cvxsens import arguments
from cvxsens.cli.names import in_the_spelling_of, named_columns
from cvxsens.files.reading import read_table

LAST_COLUMNS = ("censoring", "cause", "policy", "against")
_STATISTICS: dict[str, Any] = {"quantile": cs.Quantile, "restricted_mean": cs.RestrictedMean, "risk": cs.Risk}


def target(flags: Namespace) -> dict[str, Any]:
    """The target population and the statistic, as the output files name them."""
    restrictions = [
        "overlap" if flags.overlap or flags.estimand == "ato" else None,
        None if flags.trim is None else f"trimmed at {flags.trim:g}",
        flags.among,
    ]
    name, at = (
        ("survival" if flags.cause is None else "cumulative_incidence", None)
        if flags.curves is not None
        else _named_statistic(flags)
    )
    given = {key: value for key in LAST_COLUMNS if (value := getattr(flags, key)) is not None}
    return {"population": "; ".join(filter(None, restrictions)) or None, "statistic": name, "statistic_at": at, **given}


def _named_statistic(flags: Namespace) -> tuple[str, float | None]:
    return next(((name, at) for name in _STATISTICS if (at := getattr(flags, name)) is not None), ("mean", None))


def load_study(flags: Namespace, after_reading: Callable[[], None]) -> tuple[cs.Study, Namespace]:
    """The study, and the flags with the file's own spelling of each column."""
    _choices(flags)  # These can be refused before the file is read.
    table = read_table(
        flags.file,
        encoding=flags.encoding,
        separator=flags.separator,
        decimal=flags.decimal,
        sheet=flags.sheet,
        needed=named_columns(flags),
    )
    after_reading()
    table = table.set_axis(
        range(1, len(table) + 1)
    )  # Messages name observations by the index, and people count from 1.
    flags = in_the_spelling_of(table, flags)
    return _study(table, flags), flags


def _choices(flags: Namespace) -> dict[str, Any]:
    return {"weights": _weighting(flags), "among": _among(flags), "statistic": _statistic(flags)}


def _study(table: pd.DataFrame, flags: Namespace) -> cs.Study:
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
        **_choices(flags),
    )


def _estimand(table: pd.DataFrame, flags: Namespace) -> str | cs.Contrast | cs.Policy:
    if flags.policy is not None:
        # A rule such as 0.3 is a probability of treatment. Any other is a level or an expression.
        return cs.Policy(
            *(float(each) if re.fullmatch(r"0?\.\d+", each or "") else each for each in (flags.policy, flags.against))
        )
    if flags.contrast:
        return cs.Contrast(dict(flags.contrast))
    curves_of_every_level = flags.curves is not None and flags.estimand in (None, "ate") and flags.treated is None
    if flags.estimand != "pairwise" and not curves_of_every_level:
        return flags.estimand or "ate"
    # These need a study of some contrast of the levels, and any will do. With no two, the study says what is wrong.
    levels = table[flags.treatment].value_counts().index.tolist() if flags.treatment in table else []
    return cs.Contrast({levels[0]: 1, levels[1]: -1}) if len(levels) > 1 else "ate"


def _among(flags: Namespace) -> Any:
    by_score = cs.Overlap() if flags.overlap else None if flags.trim is None else cs.Trimmed(flags.trim)
    return tuple(each for each in (flags.among, by_score) if each is not None)


def _statistic(flags: Namespace) -> Any:
    name, at = _named_statistic(flags)
    if name in _STATISTICS:
        return cs.Risk(at, flags.cause) if at is not None and flags.cause is not None else _STATISTICS[name](at)
    if not flags.curves:
        return None
    last = max(arguments.number("times", time, 0) for time in flags.curves)
    if last == 0:
        raise arguments.refusal("times", "needs a time above 0.")
    return cs.Risk(last, flags.cause)


def _weighting(flags: Namespace) -> Any:
    if flags.continuation_ratio:
        return cs.ContinuationRatio(flags.continuation_ratio)
    if flags.stable_balancing is not None:
        return cs.StableBalancing(flags.stable_balancing)
    if flags.entropy_balancing:
        return cs.EntropyBalancing()
    if flags.given_propensity is not None or flags.given_weights is not None:
        return cs.Given(propensity=flags.given_propensity, weights=flags.given_weights)
    return None
