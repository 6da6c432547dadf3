"""What a treatment over time costs: under boxes as the panel grows, and with balance in each period."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import sparse
from scipy.optimize import linprog

import cvxsens as cs
from benchmarks.speed.targets import unsound
from benchmarks.timing import in_own_process, timed
from benchmarks.workloads import PERCENTILE, Row, distance

GAMMA = 2.0
BALANCED = ["age", "unwell"]


def panel_study(table: pd.DataFrame) -> cs.Study:
    covariates = "age + unwell + lag(treated)"
    return cs.Study(table, outcome="score", treatment="treated", covariates=covariates, panel=("person", "period"))


def complete_panel(n: int, n_periods: int) -> pd.DataFrame:
    """The people of a simulated panel who were never lost, numbered from 0."""
    table = cs.datasets.simulate_panel(int(1.1 * n / 0.95**n_periods), n_periods, seed=0).data
    stayed = table.loc[table["score"].notna(), "person"].to_numpy()[:n]
    table = table[table["person"].isin(stayed)]
    return table.assign(person=np.searchsorted(stayed, table["person"])).reset_index(drop=True)


def _under_a_box(n: int, n_periods: int) -> tuple[float, float]:
    table = complete_panel(n, n_periods)
    seconds, result = timed(lambda: panel_study(table).bounds(cs.OddsRatio(1.1), n_boot=10, seed=0))
    return seconds, unsound(result)


def panel_growth(quick: bool) -> Iterator[Row]:
    n, n_periods = (4000, 4) if quick else (100_000, 20)
    small, _ = _under_a_box(n // 10, n_periods)
    (large, unsoundness), peak = (_under_a_box(n, n_periods), np.nan) if quick else in_own_process(_under_a_box, n, 20)
    work = "OddsRatio, 100,000 people in 20 periods, 10 resamples"
    yield Row(work, "our own time at 10,000 people", large, small, 15, unsoundness, at_most=True, peak_gb=peak)


def panel_balance(quick: bool) -> Iterator[Row]:
    n, n_periods, n_boot, n_plain = (1500, 3, 2, 1) if quick else (3000, 6, 100, 10)
    table = complete_panel(n, n_periods)
    model = cs.OddsRatio(GAMMA) & cs.EstimatingEquations(BALANCED)
    theirs, expected = timed(lambda: np.array([_plain_resample(table, n, number) for number in range(n_plain)]))
    for interval in ("percentile", "auto"):
        options = PERCENTILE | {"interval": interval, "n_boot": n_boot}
        ours, result = timed(lambda options=options: panel_study(table).bounds(model, **options))
        work = f"OddsRatio and equations, 3,000 people in 6 periods, interval={interval!r}"
        baseline = "the plain sparse program on HiGHS"
        yield Row(work, baseline, ours, theirs * n_boot / n_plain, 3, distance(result, expected[:, None]))


def _plain_resample(table: pd.DataFrame, n: int, number: int) -> np.ndarray:
    """The bounds in one resample, in which a person who is drawn twice has one set of variables."""
    counts = np.bincount(np.random.default_rng([0, number]).integers(0, n, n), minlength=n)
    treated = table["treated"].to_numpy().reshape(n, -1)
    terms = sm.add_constant(table[BALANCED].to_numpy())
    earlier = np.pad(treated, [(0, 0), (1, 0)])[:, :-1]
    design = np.column_stack([terms, earlier.ravel()])
    row_counts = np.repeat(counts, treated.shape[1])
    scores = sm.GLM(treated.ravel(), design, sm.families.Binomial(), freq_weights=row_counts).fit().predict()
    outcomes = table["score"].to_numpy().reshape(n, -1)[:, -1]
    by_level = {}
    for level, chances in [(1, scores), (0, 1 - scores)]:
        has_followed = np.cumprod(treated == level, axis=1)
        odds = 1 / chances.reshape(n, -1) - 1
        by_level[level] = _plain_arm(has_followed, odds, terms.reshape(*treated.shape, -1), outcomes, counts)
    return by_level[1] - by_level[0][::-1]


def _plain_arm(
    has_followed: np.ndarray, odds: np.ndarray, terms: np.ndarray, outcomes: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The variables are each follower's products of weights from each period on, period by period."""
    is_in_arm = (has_followed[:, -1] == 1) & (counts > 0)
    n, n_periods = odds[is_in_arm].shape
    low = 1 + odds[is_in_arm].T.ravel() / GAMMA
    high = 1 + odds[is_in_arm].T.ravel() * GAMMA
    own = sparse.eye_array(n * (n_periods - 1), n * n_periods)
    later = sparse.eye_array(n * (n_periods - 1), n * n_periods, k=n)
    links = sparse.vstack([sparse.diags_array(low[:-n]) @ later - own, own - sparse.diags_array(high[:-n]) @ later])
    limits = [(0, None)] * (n * (n_periods - 1)) + list(zip(low[-n:], high[-n:], strict=True))

    has_reached = np.pad(has_followed, [(0, 0), (1, 0)], constant_values=1)
    totals = sparse.block_diag([terms[is_in_arm, period].T * counts[is_in_arm] for period in range(n_periods)])
    targets = np.concatenate([(counts * has_reached[:, period]) @ terms[:, period] for period in range(n_periods)])
    cost = np.pad((counts * outcomes)[is_in_arm] / counts.sum(), (0, n * (n_periods - 1)))
    zeros = np.zeros(links.shape[0])
    solved = {sign: linprog(sign * cost, links, zeros, totals, targets, limits) for sign in (1, -1)}
    return np.array([sign * result.fun if result.success else np.nan for sign, result in solved.items()])
