"""Bootstraps under three sets that users write, against the loop that a cvxpy user would write for each.

The loop gives the percentile interval, and compiles each arm once for both bounds. cvxsens gives its default interval,
and calls Rosenbaum's function once for each stratum. One loop does that too, and another has all strata in one vector.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import statsmodels.api as sm

import cvxsens as cs
from benchmarks.speed import baselines
from benchmarks.timing import fastest, in_turns
from benchmarks.workloads import Row, distance, simulated, simulated_study

GAMMA, RADIUS, BUDGET, N_STRATA = 3, 0.05, 0.1, 8

ByHand = Callable[[Any, Any, np.ndarray, pd.DataFrame, pd.DataFrame], list[Any]]
"""From ``t * w``, ``t``, the nominal weights, the arm and the whole resample to homogenised constraints."""


@cs.constraint
def balance_in_a_ball(w: Any, arm: cs.Arm) -> list[Any]:
    return [cp.norm((arm.design().T * arm.sample_weights) @ w - arm.target()) / arm.size <= RADIUS]


@cs.constraint
def mean_absolute_change(w: Any, arm: cs.Arm) -> list[Any]:
    return [arm.sample_weights @ cp.abs(w - arm.nominal) / arm.size <= BUDGET]


@cs.constraint
def rosenbaum(w: Any, arm: cs.Arm) -> list[Any]:
    r, least = arm.odds_ratio(w), cp.Variable()
    return [least <= r, r <= GAMMA * least, arm.unseen_shares() @ r == 1]


def box(x: Any, t: Any, nominal: np.ndarray) -> list[Any]:
    low, high = baselines.odds_limits(nominal, GAMMA)
    return [x >= t * low, x <= t * high]


def terms(table: pd.DataFrame) -> np.ndarray:
    return sm.add_constant(table.filter(like="x").to_numpy())


def ball_by_hand(x: Any, t: Any, nominal: np.ndarray, arm: pd.DataFrame, whole: pd.DataFrame) -> list[Any]:
    gaps = (terms(arm).T @ x - t * terms(whole).sum(axis=0)) / len(whole)
    return [*box(x, t, nominal), cp.norm(gaps) <= t * RADIUS]


def budget_by_hand(x: Any, t: Any, nominal: np.ndarray, arm: pd.DataFrame, whole: pd.DataFrame) -> list[Any]:
    return [*box(x, t, nominal), cp.norm1(x - t * nominal) / len(whole) <= t * BUDGET]


def all_strata_by_hand(x: Any, t: Any, nominal: np.ndarray, arm: pd.DataFrame, whole: pd.DataFrame) -> list[Any]:
    strata, r = arm["stratum"].to_numpy(), (x - t) / (nominal - 1)
    least, members = cp.Variable(N_STRATA)[strata], np.eye(N_STRATA)[strata].T
    return [least <= r, r <= GAMMA * least, members @ x == t * (members @ nominal)]


def each_stratum_by_hand(x: Any, t: Any, nominal: np.ndarray, arm: pd.DataFrame, whole: pd.DataFrame) -> list[Any]:
    constraints = []
    for inside in arm.groupby("stratum").indices.values():
        r, least = (x[inside] - t) / (nominal[inside] - 1), cp.Variable()
        constraints += [least <= r, r <= GAMMA * least, cp.sum(x[inside]) == t * nominal[inside].sum()]
    return constraints


def by_hand(table: pd.DataFrame, stated: ByHand, n_boot: int, solver: str) -> np.ndarray:
    x, z, y = terms(table), table["z"].to_numpy(), table["y"].to_numpy()
    start, found = sm.Logit(z, x).fit(disp=0).params, []
    for rows in baselines.resamples(len(y), n_boot):
        arms = []
        for arm, nominal in baselines.logit_arms(x, z, rows, start):
            w, sign, total = cp.Variable(len(arm)), cp.Parameter(), nominal.sum()
            # Rosenbaum's model fixes the total, so it needs no Charnes–Cooper transformation.
            is_fixed = stated in (all_strata_by_hand, each_stratum_by_hand)
            t = 1.0 if is_fixed else cp.Variable(nonneg=True)
            constraints = stated(w, t, nominal, table.iloc[arm], table.iloc[rows])
            constraints += [] if is_fixed else [cp.sum(w) == total]
            problem, pair = cp.Problem(cp.Maximize(sign * (y[arm] @ w)), constraints), []
            for sign.value in (-1, 1):
                pair.append(sign.value * problem.solve(solver=solver) / total)
            arms.append(pair)
        found.append([baselines.difference(*arms)])
    return np.array(found)


def ours(table: pd.DataFrame, model: cs.ConstraintSet, n_boot: int) -> cs.Bounds:
    return simulated_study(table).bounds(model, n_boot=n_boot, seed=0)


def own_sets(quick: bool) -> Iterator[Row]:
    n, n_boot, some = (300, 4, 2) if quick else (3000, 100, 30)
    table = simulated(n, 6).assign(stratum=np.arange(n) % N_STRATA)
    for work, model, stated in [
        ("OddsRatio & balance in a Euclidean ball", cs.OddsRatio(GAMMA) & balance_in_a_ball, ball_by_hand),
        ("OddsRatio & a budget on mean absolute change", cs.OddsRatio(GAMMA) & mean_absolute_change, budget_by_hand),
        (f"Rosenbaum's model within {N_STRATA} strata", rosenbaum.within("stratum"), each_stratum_by_hand),
        ("the same, against a loop with all strata in one vector", rosenbaum.within("stratum"), all_strata_by_hand),
    ]:
        solver = fastest(partial(by_hand, table, stated, 2), ("CLARABEL", "ECOS"))
        works = [partial(ours, table, model, n_boot), partial(by_hand, table, stated, some, solver)]
        (seconds, result), (theirs, expected) = in_turns(works, 1 if quick else 3)
        baseline = f"a percentile interval by hand, cvxpy with {solver}"
        yield Row(
            f"{work}, 3,000 observations", baseline, seconds, theirs * n_boot / some, 2, distance(result, expected)
        )
