"""One result from the same analysis of several completed tables."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from statistics import fmean
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cvxsens.containers import grouped
from cvxsens.errors import ModelError, refuse_any, warn
from cvxsens.results.bounds import Bounds
from cvxsens.results.context import ArmFacts, Context, EventCounts
from cvxsens.results.interval import Interval, interval_columns, tabulated, too_few_resamples
from cvxsens.results.report import notes_that_hold
from cvxsens.results.table import BoundsTable

Pooled = TypeVar("Pooled", bound=Bounds | BoundsTable)
Fields = dict[str, Any]

_FEW_TABLES = 10
_SHARED_SEED = (
    "Some of the tables were analysed with the same seed, so they repeat the same resamples, and the interval rests on "
    "fewer than it seems to. Give each table its own seed."
)
_AVERAGED = ("lower", "upper", "estimate")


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
    >>> studies = [cs.Study(each, outcome="wt82_71", treatment="qsmk", covariates="age + wt71") for each in completed]
    >>> cs.pool(each.bounds(cs.OddsRatio(1.2), n_boot=100, seed=seed) for seed, each in enumerate(studies)).n_boot
    200
    """
    checked = _checked(results)
    parts = [{field.name: getattr(result, field.name) for field in fields(result)} for result in checked]
    _refuse_mismatches(parts)
    intervals = [_joined(row) for row in zip(*(part["_resampled"] for part in parts), strict=True)]
    merged = _one_model(parts, intervals[0]) if isinstance(checked[0], Bounds) else _table(parts, intervals)
    seeds = {part["seed"] for part in parts}
    context = _context(parts)
    if parts[0]["n_boot"] and len(seeds) < len(parts):
        warn(_SHARED_SEED)
        context = replace(context, notes=(*context.notes, _SHARED_SEED))
    merged |= {"n_boot": sum(part["n_boot"] for part in parts), "seed": seeds.pop() if len(seeds) == 1 else None}
    return replace(checked[0], _context=context, **merged)  # type: ignore[return-value]


def _checked(results: Any) -> list[Any]:
    if isinstance(results, Mapping | str | pd.DataFrame) or not isinstance(results, Iterable):
        raise ModelError(f"pool takes a list of results, one for each completed table, not a {type(results).__name__}.")
    results = list(results)
    others = [type(each).__name__ for each in results if not isinstance(each, Bounds | BoundsTable)]
    kinds = dict.fromkeys(type(each).__name__ for each in results)
    refuse_any(
        (not results, "pool got no results. Give it one for each completed table."),
        (
            others,
            f"pool joins the resamples of bounds, sweeps and other tables of bounds, not a {''.join(others[:1])}. For "
            "a sensitivity value, pool a fine sweep and read where its interval reaches the null.",
        ),
        (len(kinds) > 1, f"pool needs results of one kind, and got {' and '.join(kinds)}."),
    )
    return results


def _identity(part: Fields) -> dict[str, Any]:
    """What the same analysis of another completed table would share."""
    context = part["_context"]
    shared: dict[str, Any] = {
        "estimand": context.estimand,
        "weights": context.weighting,
        "number of observations": context.n_used,
        **{f"{name} argument": value for name, value in context.question.items()},
        "clusters and strata": (context.n_clusters, context.n_strata),
        **{name: part[name] for name in ("model", "by", "parameter", "n_boot", "level", "interval") if name in part},
    }
    if "_frame" in part:
        frame = part["_frame"]
        names = [name for name in ("first", "second", "subgroup", "level", "time", "value", "model") if name in frame]
        shared["number of rows in the result"] = len(frame)
        shared |= {f"row {place}": row for place, row in enumerate(frame[names].itertuples(index=False, name=None))}
    return shared


def _refuse_mismatches(parts: Sequence[Fields]) -> None:
    if not all(part["_resampled"] for part in parts):
        raise ModelError("These intervals do not come from resamples, so pool cannot join them. Pool a sweep instead.")
    first, *others = map(_identity, parts)
    for place, other in enumerate(others, 1):
        for name in first:
            if first[name] != other.get(name):
                raise ModelError(
                    f"Results 0 and {place} differ in their {name}: {first[name]!r} against {other.get(name)!r}. pool "
                    "needs the same analysis of the same observations in each completed table."
                )


def _joined(intervals: Sequence[Interval]) -> Interval:
    arrays = [name for name, value in vars(intervals[0]).items() if isinstance(value, np.ndarray)]
    joined: Fields = {name: np.concatenate([getattr(each, name) for each in intervals]) for name in arrays}
    corrections = {name: reason for each in intervals for name, reason in each.corrections.items()}
    return replace(intervals[0], **joined, corrections=corrections, separated=sum(each.separated for each in intervals))


def _average(values: Sequence[Any], is_ratio: bool = False) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.exp(np.mean(np.log(values), axis=0)) if is_ratio else np.mean(values, axis=0)


def _solvers(names: Iterable[str]) -> str:
    return " and ".join(dict.fromkeys(solver for name in names for solver in name.split(" and ") if solver))


def _one_model(parts: Sequence[Fields], interval: Interval) -> Fields:
    is_ratio, arms = parts[0]["_context"].is_ratio, parts[0]["_arms"].copy()
    arms[["lower", "upper"]] = _average([part["_arms"][["lower", "upper"]] for part in parts])

    def stacked(name: str) -> pd.DataFrame:
        return pd.concat([part[name].assign(imputation=place) for place, part in enumerate(parts)])

    return {
        **{side: float(_average([part[side] for part in parts], is_ratio)) for side in ("lower", "upper")},
        **interval_columns(interval),
        "n_infeasible": interval.n_infeasible,
        "solver": _solvers(part["solver"] for part in parts),
        "_resampled": (interval,),
        "_arms": arms,
        "_weights": stacked("_weights"),
        "_duals": stacked("_duals").reset_index(drop=True),
    }


def _table(parts: Sequence[Fields], intervals: Sequence[Interval]) -> Fields:
    is_ratio, rows = parts[0]["_context"].is_ratio, []
    for versions in zip(*(part["_frame"].to_dict("records") for part in parts), strict=True):
        row = dict(versions[0])
        row |= {name: _average([each[name] for each in versions], is_ratio) for name in _AVERAGED if name in row}
        row |= {"n": round(_average([each["n"] for each in versions]))} if "n" in row else {}
        row["status"] = next((each["status"] for each in versions if each["status"] != "optimal"), "optimal")
        rows.append(row | {"solver": _solvers(each["solver"] for each in versions)})
    return tabulated(rows, intervals)


def _context(parts: Sequence[Fields]) -> Context:
    contexts: list[Context] = [part["_context"] for part in parts]
    first = contexts[0]
    return replace(
        first,
        estimate=float(_average([context.estimate for context in contexts], first.is_ratio)),
        arms=tuple(map(_arm_facts, zip(*(context.arms for context in contexts), strict=True))),
        notes=tuple(filter(None, [*_on_pooling(parts), *_shared_notes(parts)])),
    )


def _arm_facts(versions: Sequence[ArmFacts]) -> ArmFacts:
    return replace(
        versions[0],
        n=round(_average([each.n for each in versions])),
        least=float(np.fmin.reduce([each.least for each in versions])),
        most=float(np.fmax.reduce([each.most for each in versions])),
        effective_size=float(_average([each.effective_size for each in versions])),
        n_missing_outcomes=_mean_count([arm.n_missing_outcomes for arm in versions]),
        events=_mean_events([arm.events for arm in versions]),
        events_by_horizon=_mean_events([arm.events_by_horizon for arm in versions]),
        n_competing_events=_mean_count([arm.n_competing_events for arm in versions]),
    )


def _mean_count(versions: Sequence[int | None]) -> int | None:
    counts = [count for count in versions if count is not None]
    return round(fmean(counts)) if counts else None


def _mean_events(versions: Sequence[EventCounts | None]) -> EventCounts | None:
    counts = [count for count in versions if count is not None]
    if not counts:
        return None
    n_events = fmean(count.n_events for count in counts)
    n_censored = fmean(count.n_censored for count in counts)
    return EventCounts(round(n_events), round(n_censored))


def _on_pooling(parts: Sequence[Fields]) -> list[str]:
    first, count = parts[0], len(parts)
    tables = f"{count} completed table{'' if count == 1 else 's'}"
    mean = "geometric means" if first["_context"].is_ratio else "means"
    joined = ", and the interval joins their resamples" if first["n_boot"] else ""
    bounds = [
        part["_frame"][["lower", "upper"]] if "_frame" in part else [part["lower"], part["upper"]] for part in parts
    ]
    return [
        f"Pooled from {tables}: the bounds are their {mean}{joined}. This assumes that values are missing at random "
        "and were imputed properly.",
        *notes_that_hold(
            (first["n_boot"] and count < _FEW_TABLES, f"With only {tables} the interval may be too short."),
            (first["n_boot"], too_few_resamples(first["n_boot"] * count, first["level"])),
            (
                count > 1 and all(np.array_equal(bounds[0], other, equal_nan=True) for other in bounds[1:]),
                "Every table gave the same bounds. Check that the tables differ in a column that the study reads.",
            ),
        ),
    ]


def _shared_notes(parts: Sequence[Fields]) -> list[str]:
    """Notes that differ only in their figures are given once, in the words of the first table that has them."""
    kinds = grouped(
        (re.sub(r"\d[\d.,]*(e-?\d+)?", "", note), (place, note))
        for place, part in enumerate(parts)
        for note in part["_context"].notes
        if note != too_few_resamples(part["n_boot"], part["level"])
    )
    notes = []
    for by_table in map(grouped, kinds.values()):
        place, first = next(iter(by_table.items()))
        is_everywhere = len(by_table) == len(parts) and all(own == first for own in by_table.values())
        where = "" if is_everywhere else f"In {len(by_table)} of the tables (here table {place}): "
        notes += [where + note for note in first]
    return notes
