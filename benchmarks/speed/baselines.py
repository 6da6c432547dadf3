"""What a competent user would write without cvxsens: statsmodels for the fits, NumPy or cvxpy for the bounds.

The design matrix is built and standardised once, each refit starts from the full sample's fit, and the solver is
whichever of cvxpy's is fastest for the job. Nothing here imports cvxsens.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from scipy import sparse
from scipy.spatial.distance import cdist


def design(table: pd.DataFrame, formula: str) -> np.ndarray:
    x = np.asarray(patsy.dmatrix(formula, table))[:, 1:]
    return np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)])


def resamples(n: int, n_boot: int, seed: int = 0) -> Iterator[np.ndarray]:
    return (np.random.default_rng([seed, b]).integers(0, n, n) for b in range(n_boot))


def scan(y: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
    """Both ends of a weighted mean of sorted outcomes."""
    total, moment = np.cumsum(high - low), np.cumsum((high - low) * y)
    return ((low @ y + moment) / (low.sum() + total)).min(), ((high @ y - moment) / (high.sum() - total)).max()


def difference(first: Sequence[float], second: Sequence[float]) -> tuple[float, float]:
    return first[0] - second[1], first[1] - second[0]


def odds_limits(nominal: np.ndarray, gamma: float, offset: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    return offset + (nominal - offset) / gamma, offset + (nominal - offset) * gamma


def logit_arms(
    x: np.ndarray, z: np.ndarray, rows: np.ndarray, start: np.ndarray | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For the treated and then the controls of a resample: their rows and inverse propensities."""
    e = sm.Logit(z[rows], x[rows], check_rank=start is None).fit(start_params=start, disp=0).predict()
    treated = z[rows] == 1
    return [(rows[treated], 1 / e[treated]), (rows[~treated], 1 / (1 - e[~treated]))]


def odds_ratio(
    x: np.ndarray, z: np.ndarray, y: np.ndarray, gammas: Sequence[float], n_boot: int, tuned: bool
) -> np.ndarray:
    """Unless ``tuned``, statsmodels runs with its defaults: a rank check and a cold start in every resample."""
    start, ends = sm.Logit(z, x).fit(disp=0).params if tuned else None, []
    for rows in resamples(len(y), n_boot):
        arms = []
        for arm, nominal in logit_arms(x, z, rows, start):
            order = np.argsort(y[arm])
            sorted_y, nominal = y[arm][order], nominal[order]
            arms.append([scan(sorted_y, *odds_limits(nominal, gamma)) for gamma in gammas])
        ends.append([difference(*pair) for pair in zip(*arms, strict=True)])
    return np.array(ends)


def linear_end(
    y: np.ndarray, low: np.ndarray, high: np.ndarray, terms: np.ndarray, totals: np.ndarray, sign: int, solver: str
) -> float:
    w = cp.Variable(len(y), bounds=[low, high])
    problem = cp.Problem(cp.Maximize(sign * y @ w), [terms.T @ w == totals])
    problem.solve(solver=solver)
    return sign * problem.value / totals[0] if problem.status == cp.OPTIMAL else np.nan


def estimating_equations(
    x: np.ndarray, z: np.ndarray, y: np.ndarray, delta: float, n_boot: int, solver: str
) -> np.ndarray:
    ends = []
    for rows in resamples(len(y), n_boot):
        arms = []
        for arm in (rows[z[rows] == 1], rows[z[rows] == 0]):
            limits = np.full(len(arm), 1 / (1 - delta)), np.full(len(arm), 1 / delta)
            arms.append([linear_end(y[arm], *limits, x[arm], x[rows].sum(axis=0), sign, solver) for sign in (-1, 1)])
        ends.append([difference(*arms)])
    return np.array(ends)


def fitted_quantiles(x: np.ndarray, z: np.ndarray, y: np.ndarray, gammas: Sequence[float]) -> dict:
    """By gamma and sign, each row's quantile in its own arm."""
    quantiles = {}
    for gamma in gammas:
        for sign, level in ((-1, 1 / (1 + gamma)), (1, gamma / (1 + gamma))):
            quantiles[gamma, sign] = np.empty(len(y))
            for arm in (z == 1, z == 0):
                fit = sm.QuantReg(y[arm], x[arm]).fit(level, p_tol=1e-8, max_iter=5000)
                quantiles[gamma, sign][arm] = fit.fittedvalues
    return quantiles


def quantile_balancing(
    x: np.ndarray, z: np.ndarray, y: np.ndarray, gammas: Sequence[float], quantiles: dict, n_boot: int, solver: str
) -> np.ndarray:
    start, ends = sm.Logit(z, x).fit(disp=0).params, []

    def end(arm: np.ndarray, nominal: np.ndarray, gamma: float, sign: int) -> float:
        terms = np.column_stack([np.ones(len(arm)), quantiles[gamma, sign][arm]])
        return linear_end(y[arm], *odds_limits(nominal, gamma), terms, nominal @ terms, sign, solver)

    for rows in resamples(len(y), n_boot):
        arms = logit_arms(x, z, rows, start)
        ends.append([difference(*([end(*arm, gamma, sign) for sign in (-1, 1)] for arm in arms)) for gamma in gammas])
    return np.array(ends)


def lipschitz_att(
    x: np.ndarray, z: np.ndarray, y: np.ndarray, points: np.ndarray, gamma: float, constant: float, solver: str
) -> np.ndarray:
    """Every pair of controls, after Charnes–Cooper by hand on the odds ratios."""
    e = sm.Logit(z, x).fit(disp=0).predict()[z == 0]
    nominal, points = e / (1 - e), (points / points.std(axis=0, ddof=1))[z == 0]
    n = len(nominal)
    i, j = np.nonzero(~np.eye(n, dtype=bool))
    identity = sparse.eye_array(n, format="csr")
    pairs = sparse.diags_array(np.exp(-constant * cdist(points, points)[i, j])) @ identity[i] - identity[j]
    r, t = cp.Variable(n), cp.Variable(nonneg=True)
    constraints = [r >= t / gamma, r <= t * gamma, pairs @ r <= 0, nominal @ r == nominal.sum()]
    mean = (nominal * y[z == 0]) @ r / nominal.sum()
    control = [cp.Problem(goal(mean), constraints).solve(solver=solver) for goal in (cp.Minimize, cp.Maximize)]
    return np.array(difference([y[z == 1].mean()] * 2, control))


def stable_balancing_att(
    x: np.ndarray, z: np.ndarray, y: np.ndarray, gamma: float, n_boot: int, solver: str
) -> np.ndarray:
    ends = []
    for rows in resamples(len(y), n_boot):
        treated, controls = rows[z[rows] == 1], rows[z[rows] == 0]
        controls = controls[np.argsort(y[controls])]
        w = cp.Variable(len(controls), nonneg=True)
        gaps = x[controls, 1:].T @ w - x[treated, 1:].sum(axis=0)
        slack = 0.05 * len(treated) * x[rows, 1:].std(axis=0, ddof=1)
        cp.Problem(cp.Minimize(cp.sum_squares(w)), [cp.sum(w) == len(treated), cp.abs(gaps) <= slack]).solve(
            solver=solver
        )
        ends.append([difference([y[treated].mean()] * 2, scan(y[controls], *odds_limits(w.value, gamma, 0.0)))])
    return np.array(ends)


def multinomial_start(x: np.ndarray, a: np.ndarray) -> np.ndarray:
    return sm.MNLogit(a, x).fit(disp=0).params.ravel(order="F")


def risk_ratio(
    x: np.ndarray, a: np.ndarray, y: np.ndarray, gammas: Sequence[float], start: np.ndarray, n_boot: int
) -> np.ndarray:
    """Each of the other levels against the last, by pair and then by gamma."""
    ends = []
    for rows in resamples(len(y), n_boot):
        rows = rows[np.argsort(y[rows])]
        scores = sm.MNLogit(a[rows], x[rows], check_rank=False).fit(start_params=start, disp=0).predict()
        arms = []
        for column, level in enumerate(np.unique(a)):
            own = a[rows] == level
            nominal, outcome = 1 / scores[own, column], y[rows][own]
            arms.append([scan(outcome, np.maximum(nominal / gamma, 1), nominal * gamma) for gamma in gammas])
        ends.append([difference(*pair) for arm in arms[:-1] for pair in zip(arm, arms[-1], strict=True)])
    return np.array(ends)


def effective_size(x: np.ndarray, z: np.ndarray, y: np.ndarray, gamma: float, solver: str) -> np.ndarray:
    """Odds-ratio limits and a second-order cone, after Charnes–Cooper by hand."""
    e, arms = sm.Logit(z, x).fit(disp=0).predict(), []
    for arm, nominal in ((z == 1, 1 / e[z == 1]), (z == 0, 1 / (1 - e[z == 0]))):
        low, high = odds_limits(nominal, gamma)
        v, t = cp.Variable(len(nominal)), cp.Variable(nonneg=True)
        constraints = [
            v >= low * t,
            v <= high * t,
            cp.norm(v) <= np.sqrt(1.1 * nominal @ nominal) * t,
            cp.sum(v) == len(y),
        ]
        ends = [cp.Problem(goal(y[arm] @ v), constraints).solve(solver=solver) for goal in (cp.Minimize, cp.Maximize)]
        arms.append(np.array(ends) / len(y))
    return np.array(difference(*arms))
