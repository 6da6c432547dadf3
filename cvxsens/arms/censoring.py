"""Loss to follow-up: each complete observation is weighted for those that were censored or dropped out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxsens.arrays import Bools, Floats
from cvxsens.data.sample import Sample
from cvxsens.data.times import tied_horizon
from cvxsens.nuisance.follow_up import FollowUp


@dataclass(frozen=True, eq=False)
class Censoring:
    """The times are the sample's outcome, and nothing after the ``horizon`` counts. ``events`` are of any cause.

    An outcome that is no time has the horizon minus infinity, so that it is complete unless it is missing. With no
    ``model``, the chance of being complete is the reverse Kaplan–Meier estimate in the weighted arm.
    """

    events: Bools
    horizon: float
    cause: float | str | None
    model: FollowUp | None

    @classmethod
    def of(cls, sample: Sample, horizon: float = -np.inf, cause: float | str | None = None) -> Censoring:
        times, events, terms = None, sample.events != 0, sample.roles.censoring
        if horizon >= 0:
            times, horizon = sample.outcome, tied_horizon(horizon, sample.outcome, sample.time_errors)
        lost = ~sample.responded if times is None else ~events & (times < horizon)
        return cls(events, horizon, cause, FollowUp(sample, sample.design(terms), lost, times) if terms else None)


def is_complete(times: Floats, events: Bools, horizon: float) -> Bools:
    return events | (times >= horizon)


def uncensored_chance(times: Floats, events: Bools, horizon: float, combined: Floats) -> Floats:
    """The reverse Kaplan–Meier estimate of each chance of not being censored before ``min(time, horizon)``.

    ``times`` are in order, and the ``combined`` weights have a row for each resample.
    """
    lost = ~is_complete(times, events, horizon)
    if not lost.any():
        return np.ones_like(combined)
    steps, starts = np.unique(times[lost], return_index=True)
    censored = np.add.reduceat(combined[:, lost], starts, axis=1)
    # At a tied time the events come first, so only the censored and the later observations are at risk.
    last = np.zeros((len(combined), len(times) + 1))
    np.cumsum(combined[:, ::-1], axis=1, out=last[:, 1:])
    after = np.searchsorted(times, steps, side="right")
    later = np.take(last, len(times) - after, axis=1)
    chance = np.ones((len(combined), len(steps) + 1))
    np.divide(later, later + censored, out=chance[:, 1:], where=later > 0)
    return np.repeat(np.cumprod(chance, axis=1), np.diff(after, prepend=0, append=len(times)), axis=1)
