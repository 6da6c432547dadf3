"""A bootstrap of the README's model, with its cone, against a loop that a cvxpy user would write."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import statsmodels.api as sm

import cvxsens as cs
from benchmarks.recipes import limited_spread
from benchmarks.speed import baselines
from benchmarks.timing import fastest, timed
from benchmarks.workloads import NHEFS, Row, distance

TERMS = "sex + race + age + I(age**2) + C(education) + smokeintensity + wt71"


def by_hand(table: Any, n_boot: int, solver: str) -> np.ndarray:
    """The equations fix the total, so the objective is linear. The cone is a norm, which solvers like best."""
    x, z, y = baselines.design(table, TERMS), table["qsmk"].to_numpy(), table["wt82_71"].to_numpy()
    balanced = table[["age", "wt71"]].to_numpy(float)
    terms = np.column_stack([np.ones(len(y)), (balanced - balanced.mean(axis=0)) / balanced.std(axis=0)])
    start, ends = sm.Logit(z, x).fit(disp=0).params, []
    for rows in baselines.resamples(len(y), n_boot):
        arms = []
        for arm, nominal in baselines.logit_arms(x, z, rows, start):
            w, sign = cp.Variable(len(arm), bounds=list(baselines.odds_limits(nominal, 1.5))), cp.Parameter()
            constraints = [terms[arm].T @ w == terms[rows].sum(axis=0), cp.norm(w) <= np.sqrt(1.1 * nominal @ nominal)]
            # With the sign as a parameter, one compile serves both ends.
            problem, pair = cp.Problem(cp.Maximize(sign * (y[arm] @ w)), constraints), []
            for sign.value in (-1, 1):
                pair.append(sign.value * problem.solve(solver=solver) / len(y))
            arms.append(pair)
        ends.append([baselines.difference(*arms)])
    return np.array(ends)


def ours(n_boot: int, interval: str) -> cs.Bounds:
    study = cs.Study(NHEFS, outcome="wt82_71", treatment="qsmk", covariates=TERMS)
    model = cs.OddsRatio(1.5) & cs.EstimatingEquations("age + wt71") & limited_spread
    return study.bounds(model, n_boot=n_boot, seed=0, interval=interval)


def cone_bootstrap(quick: bool) -> Iterator[Row]:
    """The loop gives the percentile interval. The default one solves twice as many programs."""
    n_boot, some = (4, 2) if quick else (1000, 200)
    solver = fastest(lambda name: by_hand(NHEFS, 1 if quick else 5, name), ("CLARABEL", "ECOS"))
    theirs, expected = timed(lambda: by_hand(NHEFS, some, solver))
    for interval, name in (("percentile", "percentile interval"), ("auto", "default interval")):
        seconds, result = timed(partial(ours, n_boot, interval))
        work, baseline = f"The README's model, {name}", f"a percentile interval by hand, cvxpy with {solver}"
        yield Row(work, baseline, seconds, theirs * n_boot / some, 5, distance(result, expected))
