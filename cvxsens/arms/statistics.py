"""The statistics that can take the place of an arm's mean."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from cvxsens import arguments
from cvxsens.errors import ModelError


@dataclass(frozen=True)
class Quantile:
    """An arm's ``q`` quantile, in place of its mean: pass it as ``statistic``.

    It is the least observed outcome at which the weighted share of outcomes at or below it reaches ``q``. The effect
    is the difference or ratio of the arms' quantiles, not a quantile of the individual effects.

    In a study with an ``event`` it is a quantile of the time, such as median survival: the first event time at which
    the `Risk` reaches ``q``. It is infinite if that does not happen during follow-up.

    Parameters
    ----------
    q : float
        Above 0 and below 1; 0.5 for the median.

    Examples
    --------
    >>> study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", treatment="qsmk", missing="drop",
    ...                  covariates="sex + age + wt71", statistic=cs.Quantile(0.5))
    >>> bounds = study.bounds(cs.OddsRatio(1.5))
    >>> round(bounds.lower, 2), round(bounds.upper, 2)
    (-0.68, 5.79)
    """

    q: float

    def __post_init__(self) -> None:
        advice = "It is a proportion: 0.5 for the median."
        arguments.settle(self, q=arguments.number("Quantile's q", self.q, 1e-6, 1, advice))


@dataclass(frozen=True)
class _Timed:
    horizon: float

    def __post_init__(self) -> None:
        name = f"{type(self).__name__}'s horizon"
        horizon = arguments.number(name, self.horizon, 0)
        if horizon == 0:
            raise arguments.refusal(name, "must be above 0, in the units of the outcome.")
        arguments.settle(self, horizon=horizon)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.horizon:g})"


@dataclass(frozen=True, repr=False)
class RestrictedMean(_Timed):
    """An arm's mean time free of the event up to a horizon, ``min(T, horizon)``: pass it as ``statistic``.

    The study's ``outcome`` is the time, and its ``event`` is 1 for an event and 0 for a censored time. Censoring is
    assumed to be independent within an arm, unless the study has ``censoring``. With no hidden confounding this
    is the area under the weighted Kaplan–Meier curve.

    Parameters
    ----------
    horizon : float
        In the outcome's units, and within every arm's follow-up.

    Examples
    --------
    >>> table = cs.datasets.simulate_survival(2000, seed=0).data
    >>> study = cs.Study(table, outcome="time", event="event", treatment="treated", covariates="age + severity",
    ...                  statistic=cs.RestrictedMean(5))
    >>> bounds = study.bounds(cs.OddsRatio(1.5))
    >>> bounds.lower < study.estimate < bounds.upper
    True
    """


@dataclass(frozen=True, repr=False)
class Risk(_Timed):
    """An arm's share with the event by a horizon: pass it as ``statistic``.

    The study's ``outcome`` is the time, and its ``event`` is 1 for an event and 0 for a censored time. Censoring is
    assumed to be independent within an arm, unless the study has ``censoring``. With no hidden confounding this
    is one minus the weighted Kaplan–Meier estimate.

    Parameters
    ----------
    horizon : float
        In the outcome's units, and within every arm's follow-up. An event at the horizon counts.
    cause : number or str, optional
        With competing events, the code or the word of the one that counts. The study's ``event`` is then 0 or
        ``"censored"`` for a censored time, and any other code or word for a cause. The risk is that cause's cumulative
        incidence. With no hidden confounding it is the weighted Aalen–Johansen estimate.

    Examples
    --------
    >>> table = cs.datasets.simulate_survival(2000, seed=0).data
    >>> study = cs.Study(table, outcome="time", event="event", treatment="treated", covariates="age + severity",
    ...                  statistic=cs.Risk(5), effect="ratio")
    >>> study.bounds(cs.OddsRatio(1.1)).upper < 1
    True
    """

    cause: float | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.cause, str):
            arguments.settle(self, cause=_code_or_word(self.cause))
        if isinstance(self.cause, str | None):
            return
        if arguments.number("cause", self.cause) == 0:
            raise arguments.refusal("cause", "cannot be 0, which is the code of a censored time.")

    def __repr__(self) -> str:
        if self.cause is None:
            return super().__repr__()
        cause = repr(self.cause) if isinstance(self.cause, str) else f"{self.cause:g}"
        return f"{type(self).__name__}({self.horizon:g}, cause={cause})"


def _code_or_word(cause: str) -> float | str:
    """A code that is written as text is a number, as it is in the table."""
    try:
        return float(cause)
    except ValueError:
        return cause.strip()


Statistic = Quantile | RestrictedMean | Risk


def checked_statistic(statistic: object, event: Hashable | None) -> Statistic | None:
    """A statistic that suits whether the outcome is a censored time."""
    choices = "It is None for the mean, Quantile(q), RestrictedMean(horizon) or Risk(horizon)."
    checked: Statistic | None = arguments.instance("statistic", statistic, Statistic | None, choices)
    if isinstance(checked, _Timed) and event is None:
        raise ModelError(f"{checked!r} needs event=, the 0/1 column that tells an event from a censored time.")
    if checked is None and event is not None:
        raise ModelError(
            "With event= the outcome is a censored time, whose mean cannot be estimated without a horizon. Pass "
            "statistic=RestrictedMean(horizon), Risk(horizon) or Quantile(q)."
        )
    return checked
