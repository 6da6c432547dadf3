"""How the figures, the arms' facts and the notes of several completed tables become one of each."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from cvxsens.containers import grouped
from cvxsens.results.context import ArmFacts, EventCounts, PeriodFacts

_FIGURE = re.compile(r"\d[\d.,]*(e-?\d+)?")


def mean_effect(values: Sequence[float], is_ratio: bool) -> float:
    """The mean, which is geometric for a ratio."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if is_ratio:
            return float(np.exp(np.log(values).mean()))
        return float(np.mean(values))


def pooled_arm(versions: Sequence[ArmFacts]) -> ArmFacts:
    """One arm's counts and effective size averaged over the tables, with a range that holds every table's."""
    return replace(
        versions[0],
        n=round(fmean(arm.n for arm in versions)),
        least=float(np.fmin.reduce([arm.least for arm in versions])),
        most=float(np.fmax.reduce([arm.most for arm in versions])),
        effective_size=float(np.mean([arm.effective_size for arm in versions])),
        n_missing_outcomes=_mean_count([arm.n_missing_outcomes for arm in versions]),
        events=_mean_events([arm.events for arm in versions]),
        events_by_horizon=_mean_events([arm.events_by_horizon for arm in versions]),
        n_competing_events=_mean_count([arm.n_competing_events for arm in versions]),
        periods=tuple(map(_pooled_period, zip(*(arm.periods for arm in versions), strict=False))),
    )


def _pooled_period(versions: Sequence[PeriodFacts]) -> PeriodFacts:
    return replace(
        versions[0],
        n=round(fmean(period.n for period in versions)),
        effective_size=fmean(period.effective_size for period in versions),
        largest_weight=max(period.largest_weight for period in versions),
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


def shared_notes(notes_by_table: Sequence[Sequence[str]]) -> list[str]:
    """Notes that differ only in their figures are given once, in the words of the first table that has them."""
    by_wording: dict[str, list[tuple[int, str]]] = {}
    for table, notes in enumerate(notes_by_table):
        for note in notes:
            wording = _FIGURE.sub("", note)
            by_wording.setdefault(wording, []).append((table, note))

    shared = []
    for occurrences in by_wording.values():
        by_table = grouped(occurrences)
        first_table = min(by_table)
        first_notes = by_table[first_table]
        is_in_every_table = len(by_table) == len(notes_by_table)
        if is_in_every_table and all(notes == first_notes for notes in by_table.values()):
            shared += first_notes
        else:
            where = f"In {len(by_table)} of the tables (here table {first_table}): "
            shared += [where + note for note in first_notes]
    return shared
