"""A treatment over time, with a covariate that responds to it and a hidden confounder in each period."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from cvxsens import arguments
from cvxsens.arrays import Floats, Ints
from cvxsens.datasets._arguments import Seed, generator
from cvxsens.datasets._hidden_cause import HiddenCause
from cvxsens.datasets._simulation import Simulation, draw_binary, normal_quadrature

_MEAN_AGE = 60
_AGE_DEVIATION = 10
_HIDDEN_COLUMNS = ["frailty", "propensity", "staying"]


def _chance_unwell(age: Floats, was_unwell: Ints | int, was_treated: Ints | int) -> Floats:
    return expit(-0.8 + 0.03 * (age - _MEAN_AGE) + 1.5 * was_unwell - 1.0 * was_treated)


def _chance_treated(age: Floats, unwell: Ints, was_treated: Ints) -> Floats:
    return expit(-1.5 - 0.01 * (age - _MEAN_AGE) + 1.0 * unwell + 3.2 * was_treated)


def _chance_staying(unwell: Ints, treated: Ints) -> Floats:
    return expit(3.4 - 0.8 * unwell + 0.2 * treated)


def _hazard(age: Floats, unwell: Ints | int, treated: Ints | int, frailty: Floats) -> Floats:
    log_hazard_ratio = 0.02 * (age - _MEAN_AGE) + 0.9 * unwell - 0.5 * treated + 0.7 * frailty
    return 0.05 * np.exp(log_hazard_ratio)


def _change_in_score(unwell: Ints | Floats, treated: Ints | int, frailty: Floats | float) -> Floats:
    return np.asarray(0.5 * treated - 2.0 * unwell - frailty)


def simulate_panel(
    n: int = 2000, n_periods: int = 4, *, gamma: float = 1.25, outcome: str = "score", seed: Seed = None
) -> Simulation[float]:
    """Simulate a treatment that is decided anew in each period, with feedback, hidden confounding and dropout.

    Those who are unwell are treated more often, and treatment makes them less often unwell in the next period. Each
    period also has a new hidden ``frailty``, which worsens the outcome. It multiplies the odds of treatment by
    ``gamma`` where it is high, and divides them by ``gamma`` elsewhere. About 4% are lost at the end of each period, at
    random given that row.

    The covariates ``"age + unwell + lag(treated)"`` and ``censoring="unwell"`` give the right models, and
    ``OddsRatio(gamma)`` is then true.

    Parameters
    ----------
    n : int
        The number of people.
    n_periods : int, default 4
        Each lasts one unit of time.
    gamma : float, default 1.25
        The strength of the hidden confounder in each period. With 1 there is no hidden confounding.
    outcome : {"score", "event"}, default "score"
        A score of health at the end of the last period, or the time to an event.
    seed : int or numpy.random.Generator, optional
        Fixes the sample.

    Returns
    -------
    Simulation
        ``data`` has a row for each ``person`` and ``period``, with ``age`` at entry, ``unwell`` and ``treated``. It
        then has the ``score``, which is missing but in the last period's rows of those who stayed; or the times
        ``start`` and ``stop``, and ``event``, which is 1 if the row ends in the event.

        ``truth`` is the effect of always against never treating: on the mean score, or on the risk of the event by the
        time ``n_periods``. ``hidden`` has each row's ``frailty``, its true ``propensity``, and its chance of
        ``staying`` afterwards.

    Examples
    --------
    >>> from cvxsens import datasets
    >>> sample = datasets.simulate_panel(500, outcome="event", seed=0)
    >>> list(sample.data), round(sample.truth, 3)
    (['person', 'period', 'age', 'unwell', 'treated', 'start', 'stop', 'event'], -0.14)
    """
    n = arguments.whole_number("n", n, 1)
    n_periods = arguments.whole_number("n_periods", n_periods, 1)
    gamma = arguments.ratio("gamma", gamma)
    outcome = arguments.choice("outcome", outcome, ("score", "event"))
    rng = generator(seed)

    rows = _complete_histories(rng, n, n_periods, gamma)
    is_lost = rng.random(len(rows)) >= rows["staying"]
    if outcome == "score":
        is_seen = (rows["period"] == n_periods - 1) & ~is_lost
        rows["score"] = _final_scores(rng, rows).where(is_seen)
        leaves = is_lost
        true_mean = _mean_score
    else:
        rows = rows.join(_times(rng, rows))
        leaves = is_lost | (rows["event"] == 1)
        true_mean = _risk

    has_left = leaves.groupby(rows["person"]).cummax()
    had_left = has_left.groupby(rows["person"]).shift(fill_value=False)
    rows = rows[~had_left].reset_index(drop=True)
    truth = true_mean(n_periods, treated=1) - true_mean(n_periods, treated=0)
    return Simulation(rows.drop(columns=_HIDDEN_COLUMNS), truth, rows[_HIDDEN_COLUMNS])


def _complete_histories(rng: np.random.Generator, n: int, n_periods: int, gamma: float) -> pd.DataFrame:
    """Everyone's rows in every period, as if no one left."""
    age = _MEAN_AGE + _AGE_DEVIATION * rng.standard_normal(n)
    unwell: Ints = np.zeros(n, np.int64)
    treated: Ints = np.zeros(n, np.int64)
    periods = []
    for period in range(n_periods):
        unwell = draw_binary(rng, _chance_unwell(age, was_unwell=unwell, was_treated=treated))
        frailty = rng.standard_normal(n)
        confounder = HiddenCause(_chance_treated(age, unwell, was_treated=treated), gamma)
        propensity = confounder.true_chance(frailty)
        treated = draw_binary(rng, propensity)
        seen = {"person": np.arange(n), "period": period, "age": age, "unwell": unwell, "treated": treated}
        hidden = {"frailty": frailty, "propensity": propensity, "staying": _chance_staying(unwell, treated)}
        periods.append(pd.DataFrame(seen | hidden))
    return pd.concat(periods).sort_values(["person", "period"], ignore_index=True)


def _final_scores(rng: np.random.Generator, rows: pd.DataFrame) -> pd.Series:
    """For each row, its person's score at the end."""
    changes = _change_in_score(rows["unwell"].to_numpy(), rows["treated"].to_numpy(), rows["frailty"].to_numpy())
    totals = np.bincount(rows["person"], changes)
    scores = 50 + totals + rng.standard_normal(len(totals))
    return pd.Series(scores[rows["person"]])


def _times(rng: np.random.Generator, rows: pd.DataFrame) -> pd.DataFrame:
    """When each row starts and stops, for a person who is still free of the event at its start."""
    hazard = _hazard(*(rows[name].to_numpy() for name in ("age", "unwell", "treated", "frailty")))
    wait = rng.exponential(1 / hazard)
    start = rows["period"].astype(float)
    return pd.DataFrame({"start": start, "stop": start + np.minimum(wait, 1), "event": (wait < 1).astype(np.int64)})


def _unwell_by_period(age: Floats, n_periods: int, treated: int, survival: Floats) -> list[Floats]:
    """For each period and age, the chances of starting it well and unwell, if everyone has the same treatment.

    ``survival`` has the chances of getting through one period, for the well and the unwell.
    """
    at_first = _chance_unwell(age, was_unwell=0, was_treated=0)
    chances = [np.array([1 - at_first, at_first])]
    transition = np.array([_chance_unwell(age, was_unwell, treated) for was_unwell in (0, 1)])
    for _ in range(n_periods - 1):
        survivors = chances[-1] * survival
        unwell = np.sum(survivors * transition, axis=0)
        chances.append(np.array([survivors.sum(axis=0) - unwell, unwell]))
    return chances


def _mean_score(n_periods: int, treated: int) -> float:
    """The population's mean change in score, by the g-formula."""
    nodes, weights = normal_quadrature()
    age = _MEAN_AGE + _AGE_DEVIATION * nodes
    chances = _unwell_by_period(age, n_periods, treated, survival=np.ones((2, 1)))
    changes = [_change_in_score(unwell, treated, frailty=0.0) for _, unwell in chances]
    return float(np.sum(changes, axis=0) @ weights)


def _risk(n_periods: int, treated: int) -> float:
    """The population's risk of the event by the end, by the g-formula."""
    nodes, weights = normal_quadrature()
    age = _MEAN_AGE + _AGE_DEVIATION * nodes
    hazards = np.array([_hazard(age[:, None], unwell, treated, frailty=nodes) for unwell in (0, 1)])
    survival = np.exp(-hazards) @ weights
    in_last_period = _unwell_by_period(age, n_periods, treated, survival)[-1]
    return float(1 - np.sum(in_last_period * survival, axis=0) @ weights)
