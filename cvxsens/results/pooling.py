"""One result from the same analysis of several completed tables."""

# Pooling rebuilds a result from the private fields of several.
# ruff: noqa: SLF001

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from cvxsens.errors import ModelError, warn
from cvxsens.results.averaging import mean_effect, pooled_arm, shared_notes
from cvxsens.results.bounds import Bounds
from cvxsens.results.context import Context
from cvxsens.results.interval import Interval, interval_columns, joint_status, tabulated, too_few_resamples
from cvxsens.results.subgroups import Subgroups
from cvxsens.results.table import BoundsTable

Poolable = Bounds | BoundsTable
Pooled = TypeVar("Pooled", bound=Poolable)

_FEW_TABLES = 10
_SHARED_SEED = (
    "Some of the tables were analysed with the same seed, so they repeat the same resamples, and the interval rests on "
    "fewer than it seems to. Give each table its own seed."
)
_AVERAGED_COLUMNS = ("lower", "upper", "estimate")
_LABEL_COLUMNS = ("first", "second", "subgroup", "at", "coefficient", "level", "time", "value", "model")


def pool(results: Iterable[Pooled]) -> Pooled:
    """Join the results of one analysis on several completed tables, after multiple imputation.

    The bounds and the estimate are averaged, on the log scale for a ratio. The interval takes its quantiles from all
    the tables' resamples together, so it holds both sampling error and the spread between imputations. That assumes
    that values are missing at random, and that they were drawn from a right model which reads the outcome and the
    treatment and draws its own parameters anew for each table. With fewer than ten tables it can be too short.

    Parameters
    ----------
    results : iterable of Bounds, or of BoundsTable
        One for each completed table, with the same estimand, covariates, weights, models and bootstrap settings,
        but each with its own seed.

    Returns
    -------
    Bounds or BoundsTable
        Of the same kind. Its counts and `replicates` are of all the resamples, and its `weights` and `duals` are all
        the tables', with a column ``imputation``. A row has no bounds if it has none in any one table.

    Raises
    ------
    ModelError
        If the results do not match.

    Examples
    --------
    >>> table = cs.datasets.nhefs()
    >>> completed = [table.fillna({"wt82_71": gain}) for gain in (0, 5)]  # Stand-ins for real imputations.
    >>> studies = [cs.Study(data, outcome="wt82_71", treatment="qsmk", covariates="age + wt71") for data in completed]
    >>> cs.pool(study.bounds(cs.OddsRatio(1.2), n_boot=100, seed=seed) for seed, study in enumerate(studies)).n_boot
    200
    """
    checked = _checked(results)
    _refuse_mismatches(checked)
    pooled: Poolable
    if isinstance(checked[0], Bounds):
        pooled = _pooled_bounds(cast(list[Bounds], checked))
    else:
        pooled = _pooled_table(cast(list[BoundsTable], checked))

    n_boot = sum(result.n_boot for result in checked)
    seeds = {result.seed for result in checked}
    context = _pooled_context(checked)
    if n_boot and len(seeds) < len(checked):
        warn(_SHARED_SEED)
        context = replace(context, notes=(*context.notes, _SHARED_SEED))
    seed = seeds.pop() if len(seeds) == 1 else None
    return cast(Pooled, replace(pooled, n_boot=n_boot, seed=seed, _context=context))


def _checked(results: object) -> list[Poolable]:
    if isinstance(results, Mapping | str | pd.DataFrame) or not isinstance(results, Iterable):
        raise ModelError(f"pool takes a list of results, one for each completed table, not a {type(results).__name__}.")
    listed = list(results)
    if not listed:
        raise ModelError("pool got no results. Give it one for each completed table.")
    for result in listed:
        if not isinstance(result, Poolable):
            raise ModelError(
                f"pool joins the resamples of bounds, sweeps and other tables of bounds, not a {type(result).__name__}."
                " For a sensitivity value, pool a fine sweep and read where its interval reaches the null."
            )
    kinds = dict.fromkeys(type(result).__name__ for result in listed)
    if len(kinds) > 1:
        raise ModelError(f"pool needs results of one kind, and got {' and '.join(kinds)}.")
    return listed


def _refuse_mismatches(results: Sequence[Poolable]) -> None:
    if not all(result._resampled for result in results):
        raise ModelError("These intervals do not come from resamples, so pool cannot join them. Pool a sweep instead.")
    first, *others = map(_specification, results)
    for position, other in enumerate(others, 1):
        for name, expected in first.items():
            actual = other.get(name)
            if expected != actual:
                raise ModelError(
                    f"Results 0 and {position} differ in their {name}: {expected!r} against {actual!r}. pool needs "
                    "the same analysis of the same observations in each completed table."
                )


def _specification(result: Poolable) -> dict[str, object]:
    """What the same analysis of another completed table would share, by the name that an error gives it."""
    context = result._context
    shared: dict[str, object] = {
        "estimand": context.estimand,
        "weights": context.weighting,
        "number of observations": context.n_used,
    }
    for name, value in context.question.items():
        shared[f"{name} argument"] = value
    shared["clusters and strata"] = (context.n_clusters, context.n_strata)

    if isinstance(result, Subgroups):
        shared["by"] = result.by
    if isinstance(result, Bounds):
        shared["model"] = result.model
    else:
        shared["parameter"] = result.parameter
    shared |= {"n_boot": result.n_boot, "level": result.level, "interval": result.interval}

    if isinstance(result, BoundsTable):
        frame = result._frame
        labels = frame[[name for name in _LABEL_COLUMNS if name in frame]]
        shared["number of rows in the result"] = len(frame)
        for position, row in enumerate(labels.itertuples(index=False, name=None)):
            shared[f"row {position}"] = row
    return shared


def _pooled_bounds(results: Sequence[Bounds]) -> Bounds:
    first = results[0]
    is_ratio = first._context.is_ratio
    (interval,) = _joined_intervals(results)
    sides = ["lower", "upper"]
    arms = first._arms.copy()
    of_arms = zip(*(result._intervals_of_arms for result in results), strict=True)
    with np.errstate(invalid="ignore"):
        arms[sides] = np.mean([result._arms[sides] for result in results], axis=0)
    return replace(
        first,
        lower=mean_effect([result.lower for result in results], is_ratio),
        upper=mean_effect([result.upper for result in results], is_ratio),
        **interval_columns(interval),
        n_infeasible=interval.n_infeasible,
        solver=_joined_solvers(result.solver for result in results),
        _resampled=(interval,),
        _arms=arms,
        _intervals_of_arms=tuple(map(_joined, of_arms)),
        _weights=_stacked(result._weights for result in results),
        _duals=_stacked(result._duals for result in results).reset_index(drop=True),
    )


def _pooled_table(results: Sequence[BoundsTable]) -> BoundsTable:
    is_ratio = results[0]._context.is_ratio
    tables = [result._frame.to_dict("records") for result in results]
    rows = []
    for versions in zip(*tables, strict=True):
        row = dict(versions[0])
        for name in _AVERAGED_COLUMNS:
            if name in row:
                row[name] = mean_effect([version[name] for version in versions], is_ratio)
        if "n" in row:
            row["n"] = round(fmean(version["n"] for version in versions))
        row["status"] = joint_status(version["status"] for version in versions)
        row["solver"] = _joined_solvers(version["solver"] for version in versions)
        rows.append(row)
    return replace(results[0], **tabulated(rows, _joined_intervals(results)))


def _joined_intervals(results: Sequence[Poolable]) -> list[Interval]:
    """For each row of the results, the interval from all the tables' resamples together."""
    by_table = [result._resampled for result in results]
    return [_joined(versions) for versions in zip(*by_table, strict=True)]


def _joined(intervals: Sequence[Interval]) -> Interval:
    corrections: dict[str, str] = {}
    methods: dict[str, str] = {}
    for interval in intervals:
        corrections |= interval.corrections
        methods |= interval.methods
    return replace(
        intervals[0],
        replicates=np.concatenate([interval.replicates for interval in intervals]),
        corrected=np.concatenate([interval.corrected for interval in intervals]),
        status=np.concatenate([interval.status for interval in intervals]),
        corrections=corrections,
        methods=methods,
        separated=sum(interval.separated for interval in intervals),
    )


def _joined_solvers(descriptions: Iterable[str]) -> str:
    """Each solver once, from descriptions that may each name several."""
    solvers = []
    for description in descriptions:
        solvers += description.split(" and ")
    distinct = dict.fromkeys(filter(None, solvers))
    return " and ".join(distinct)


def _stacked(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([frame.assign(imputation=position) for position, frame in enumerate(frames)])


def _pooled_context(results: Sequence[Poolable]) -> Context:
    first = results[0]
    contexts = [result._context for result in results]
    estimate = mean_effect([context.estimate for context in contexts], first._context.is_ratio)
    arms_by_table = [context.arms for context in contexts]
    arms = tuple(pooled_arm(versions) for versions in zip(*arms_by_table, strict=True))

    # One table's resamples may be too few where all the tables' together are enough.
    outdated = too_few_resamples(first.n_boot, first.level)
    notes_by_table = [[note for note in context.notes if note != outdated] for context in contexts]
    notes = _notes_on_pooling(results) + shared_notes(notes_by_table)
    methods = first._context.methods.followed_by(_method_of_pooling(results))
    return replace(first._context, estimate=estimate, arms=arms, notes=tuple(filter(None, notes)), methods=methods)


def _method_of_pooling(results: Sequence[Poolable]) -> str:
    scale = " on the log scale" if results[0]._context.is_ratio else ""
    sentence = f"We repeated the analysis on {len(results)} imputed tables, and averaged the bounds{scale}"
    if results[0].n_boot:
        sentence += "; the resamples were shared evenly among the tables, and pooled (Schomaker and Heumann, 2018)"
    return sentence + "."


def _notes_on_pooling(results: Sequence[Poolable]) -> list[str]:
    first = results[0]
    count = len(results)
    tables = "1 completed table" if count == 1 else f"{count} completed tables"
    method = "geometric means" if first._context.is_ratio else "means"
    if first.n_boot:
        method += ", and the interval joins their resamples"
    notes = [
        f"Pooled from {tables}: the bounds are their {method}. This assumes that values are missing at random and "
        "were imputed properly."
    ]
    if first.n_boot:
        if count < _FEW_TABLES:
            notes.append(f"With only {tables} the interval may be too short.")
        notes.append(too_few_resamples(first.n_boot * count, first.level))
    if count > 1 and _have_same_bounds(results):
        notes.append("Every table gave the same bounds. Check that the tables differ in a column that the study reads.")
    return notes


def _have_same_bounds(results: Sequence[Poolable]) -> bool:
    first, *others = [result.to_frame()[["lower", "upper"]] for result in results]
    return all(np.array_equal(first, other, equal_nan=True) for other in others)
