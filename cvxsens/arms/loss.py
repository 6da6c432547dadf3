"""The ways to lose an observation before its outcome is seen: dropout, and censoring before a horizon."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.sample import Sample
from cvxsens.data.times import tied_horizon
from cvxsens.errors import DataError
from cvxsens.nuisance.follow_up import FollowUp


@dataclass(frozen=True, eq=False)
class Loss(ABC):
    """The arrays have an entry for each observation of the ``sample``."""

    sample: Sample
    is_complete: Bools
    is_followed_to_the_end: Bools
    """Such an observation can stand in for any that was lost. One with an early event is complete, and cannot."""
    model: FollowUp | None
    """It gives the chance of being complete. With none, a panel's periods or a Kaplan–Meier estimate do."""

    @abstractmethod
    def shortfall(self, observations: Ints, arm_words: str) -> DataError | None:
        """The error, if these observations of an arm were not followed for long enough to tell its value."""

    def possible_heirs(self, observations: Ints) -> Bools:
        """Which of an arm's observations may carry its curve on, in a resample that has none followed to the end."""
        return np.zeros(len(observations), bool)


@dataclass(frozen=True, eq=False)
class Dropout(Loss):
    """An observation is lost if its outcome is missing."""

    @classmethod
    def of(cls, sample: Sample) -> Dropout:
        model = None
        if sample.roles.panel is None:
            model = FollowUp(sample, sample.design(sample.roles.censoring), ~sample.responded, times=None)
        return cls(sample, sample.responded, sample.responded, model)

    def shortfall(self, observations: Ints, arm_words: str) -> DataError | None:
        if self.is_complete[observations].any():
            return None
        return _no_outcome(arm_words)


@dataclass(frozen=True, eq=False)
class Censoring(Loss):
    """The outcome is a time, and an observation is lost if it is censored before the ``horizon``."""

    horizon: float

    @classmethod
    def of(cls, sample: Sample, horizon: float) -> Censoring:
        times = sample.outcome
        horizon = tied_horizon(horizon, times, sample.time_errors)
        has_event = sample.events != 0
        model = None
        if sample.roles.censoring and sample.roles.panel is None:
            model = FollowUp(sample, sample.design(sample.roles.censoring), ~has_event & (times < horizon), times)
        reaches_horizon = times >= horizon
        return cls(sample, has_event | reaches_horizon, reaches_horizon, model, horizon)

    def shortfall(self, observations: Ints, arm_words: str) -> DataError | None:
        times = self.sample.outcome[observations]
        if np.isnan(times).all():
            return _no_outcome(arm_words)
        last = times.max()
        has_reached_zero = self.sample.events[observations][times == last].all()
        if has_reached_zero or not last < self.horizon:
            return None
        return DataError(
            f"The horizon {self.horizon:g} is past the follow-up of {arm_words}, which ends at {last:g}. Choose an "
            "earlier horizon.",
            argument="statistic",
        )

    def possible_heirs(self, observations: Ints) -> Bools:
        times = self.sample.outcome[observations]
        return self.is_complete[observations] & (times >= min(self.horizon, times.max()))


def _no_outcome(arm_words: str) -> DataError:
    return DataError(f"No observation of {arm_words} has an outcome. Choose a wider population.")


def reverse_kaplan_meier(times: Floats, is_lost: Bools, combined: Floats) -> Floats:
    """Each observation's chance of not being lost before its own time.

    ``times`` are in order, and the ``combined`` weights have a row for each resample.
    """
    if not is_lost.any():
        return np.ones_like(combined)
    n_resamples, n = combined.shape
    loss_times, starts = np.unique(times[is_lost], return_index=True)
    lost = np.add.reduceat(combined[:, is_lost], starts, axis=1)
    # At a tied time the events come first, so only the lost and the later observations are at risk.
    n_up_to = np.searchsorted(times, loss_times, side="right")
    totals_of_last = np.zeros((n_resamples, n + 1))
    np.cumsum(combined[:, ::-1], axis=1, out=totals_of_last[:, 1:])
    later = np.take(totals_of_last, n - n_up_to, axis=1)
    chances_of_staying = np.ones((n_resamples, len(loss_times) + 1))
    np.divide(later, later + lost, out=chances_of_staying[:, 1:], where=later > 0)
    n_between_losses = np.diff(n_up_to, prepend=0, append=n)
    return np.repeat(np.cumprod(chances_of_staying, axis=1), n_between_losses, axis=1)
