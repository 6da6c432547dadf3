"""Slow, plain programs for the definitions in the docs. They import nothing from cvxsens, so they can check it.

A plain set is a function from ``(w, arm)`` to cvxpy constraints. Ratios are optimised by Dinkelbach's iteration.
"""

import warnings
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special

COVARIATES = ["x1", "x2", "flag"]


def simulate(seed, n=120, outcome="normal", selection=0.6, shift=0.0):
    """A confounded table. ``a`` has two levels and ``dose`` three; ``reported`` is ``y`` where ``a`` is 1."""
    rng = np.random.default_rng(seed)
    x1, x2, flag = rng.normal(size=n), rng.gamma(4, 0.5, n), rng.integers(0, 2, n)
    index = selection * (x1 - 0.5 * (x2 - 2) + flag - 0.5)
    score = special.expit(shift + index)
    a = (rng.random(n) < score).astype(int)
    signal = 1.5 * a + x1 + 0.5 * x2 - flag + rng.normal(size=n) * (1 + 0.3 * np.abs(x1))
    y = {
        "normal": signal,
        "tied": np.round(signal / 2),
        "binary": (signal + rng.logistic(size=n) > 1.2).astype(float),
        "skewed": 1000 * np.exp(signal / 2) * (rng.random(n) < 0.7),
    }[outcome]
    columns = {"x1": x1, "x2": x2, "flag": flag, "a": a, "y": y, "reported": np.where(a == 1, y, np.nan)}
    return pd.DataFrame(columns).assign(
        dose=np.digitize(index + rng.logistic(size=n), [-0.7, 0.7]),
        score=score,
        given=rng.uniform(0.5, 3, n),
        copies=rng.integers(1, 4, n),
        survey=rng.lognormal(size=n),
        village=rng.choice([f"v{number}" for number in range(max(n // 4, 1))], n),
    )


def with_constant(table, columns=COVARIATES):
    return np.column_stack([np.ones(len(table)), table[list(columns)].to_numpy(float)])


def standard_deviation(values, mass):
    centred = values - mass @ values / mass.sum()
    return np.sqrt(mass @ centred**2 / (mass.sum() - 1))


def resample(table, seed, b, cluster=None):
    """The rows of resample ``b``."""
    units = np.arange(len(table)) if cluster is None else pd.factorize(table[cluster])[0]
    drawn = np.random.default_rng([seed, b]).integers(0, units.max() + 1, units.max() + 1)
    return table.iloc[np.concatenate([np.flatnonzero(units == unit) for unit in drawn])]


# Fits


def logistic(design, event, mass):
    """The coefficients."""
    return sm.GLM(1.0 * event, design, sm.families.Binomial(), freq_weights=mass).fit(tol=1e-12).params


def multinomial_scores(design, codes, mass):
    """Each row's probability of each level, from the score equations."""
    observed = np.eye(codes.max() + 1)[codes]

    def scores(flat):
        return special.softmax(np.column_stack([np.zeros(len(codes)), design @ flat.reshape(design.shape[1], -1)]), 1)

    def equations(flat):
        return ((design.T * mass) @ (observed - scores(flat))[:, 1:]).ravel()

    return scores(optimize.root(equations, np.zeros(design.shape[1] * codes.max()), tol=1e-13).x)


def continuation_scores(design, codes, mass, order):
    """Each row's probability of each level, from one logistic regression on the stacked risk sets."""
    stage, steps = np.argsort(order)[codes], len(order) - 1
    blocks = [np.column_stack([np.tile(np.eye(steps)[j], (len(codes), 1)), design[:, 1:]]) for j in range(steps)]
    at_risk = np.concatenate([stage >= j for j in range(steps)])
    stops = np.concatenate([stage == j for j in range(steps)])
    slopes = logistic(np.vstack(blocks)[at_risk], stops[at_risk], np.tile(mass, steps)[at_risk])
    scores, going = np.empty((len(codes), len(order))), np.ones(len(codes))
    for level, block in zip(order, blocks, strict=False):
        scores[:, level] = going * special.expit(block @ slopes)
        going = going - scores[:, level]
    scores[:, order[-1]] = going
    return scores


def quantile_regression(design, values, mass, level):
    """The fitted values, from the primal linear program."""
    n, k = design.shape
    cost = np.concatenate([np.zeros(k), level * mass, (1 - level) * mass])
    rows = np.hstack([design, np.eye(n), -np.eye(n)])
    found = optimize.linprog(cost, A_eq=rows, b_eq=values, bounds=[(None, None)] * k + [(0, None)] * (2 * n))
    return design @ found.x[:k]


def balancing_weights(arm, tolerance=None):
    """Stable balancing weights, or entropy balancing weights if there is no tolerance."""
    w, share = cp.Variable(len(arm.outcome), nonneg=True), arm.sample_weights / arm.sample_weights.sum()
    gap = ((arm.design.T * share) @ w - arm.target / arm.size)[1:] / arm.sd[1:]
    if tolerance is None:
        problem = cp.Problem(cp.Maximize(len(share) * share @ cp.entr(w)), [share @ w == 1, gap == 0])
    else:
        problem = cp.Problem(cp.Minimize(len(share) * share @ w**2), [share @ w == 1, cp.abs(gap) <= tolerance])
    if not _solved(problem, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12):
        raise EmptyError
    return w.value * arm.size / arm.sample_weights.sum()


# Arms


class EmptyError(Exception):
    """No weights satisfy the constraints."""


@dataclass(frozen=True)
class Arm:
    """``values`` are what the weights average, and ``added`` is the outcome model's mean prediction."""

    level: int
    coefficient: float
    weighted: bool
    offset: float
    inside: np.ndarray
    data: pd.DataFrame
    whole: pd.DataFrame
    all_mass: np.ndarray
    outcome: np.ndarray
    values: np.ndarray
    added: float
    sample_weights: np.ndarray
    design: np.ndarray
    target: np.ndarray
    sd: np.ndarray
    size: float
    stabilized: bool
    nominal: np.ndarray = None
    side: str = None

    def mean(self, w):
        total = self.sample_weights @ w if self.stabilized else self.size
        return self.added + (self.sample_weights * self.values) @ w / total


def arms(table, estimand="ate", weights="logistic", outcome_model=None, stabilized=True, sample_weights=None):
    """The arms of an estimand on a simulated table. A dict of coefficients is a contrast of ``dose``."""
    codes = table["dose" if isinstance(estimand, dict) else "a"].to_numpy()
    mass = np.ones(len(table)) if sample_weights is None else table[sample_weights].to_numpy(float)
    design, y = with_constant(table), table["y"].to_numpy(float)
    if isinstance(estimand, dict):
        coefficients, standing_for = estimand, None
    else:
        coefficients = {1: 1} if "mean" in estimand else {1: 1, 0: -1}
        standing_for = {"att": 1, "atc": 0, "nonrespondent_mean": 0}.get(estimand)
    target_mass = mass if standing_for is None else mass * (codes == standing_for)
    found = []
    for level, coefficient in coefficients.items():
        inside, weighted = codes == level, level != standing_for
        predicted = _predictions(outcome_model if weighted else None, design, y, inside, mass)
        arm = Arm(
            level=level,
            coefficient=coefficient,
            weighted=weighted,
            offset=float(standing_for is None),
            inside=inside,
            data=table[inside],
            whole=table,
            all_mass=mass,
            outcome=y[inside],
            values=(y - predicted)[inside],
            added=target_mass @ predicted / target_mass.sum(),
            sample_weights=mass[inside],
            design=design[inside],
            target=target_mass @ design,
            sd=standard_deviation(design, mass),
            size=target_mass.sum(),
            stabilized=stabilized,
        )
        found.append(replace(arm, nominal=_nominal(weights, arm, codes) if weighted else np.ones(inside.sum())))
    return found


def _predictions(outcome_model, design, y, inside, mass):
    if outcome_model == "linear":
        return design @ sm.WLS(y[inside], design[inside], mass[inside]).fit().params
    if outcome_model == "logistic":
        return special.expit(design @ logistic(design[inside], y[inside], mass[inside]))
    return np.zeros(len(y))


def _nominal(weights, arm, codes):
    design = with_constant(arm.whole)
    if weights in ("stable", "entropy"):
        return balancing_weights(arm, 0.05 if weights == "stable" else None)
    if weights == "given":
        given = arm.data["given"].to_numpy()
        return given * arm.size / (arm.sample_weights @ given)
    if weights == "score":
        scores = np.column_stack([1 - arm.whole["score"], arm.whole["score"]])
    elif weights == "continuation":
        scores = continuation_scores(design, codes, arm.all_mass, [2, 0, 1])
    else:
        scores = multinomial_scores(design, codes, arm.all_mass)
    return 1 / scores[arm.inside, arm.level] - 1 + arm.offset


# Sets


def positivity(delta):
    return lambda w, arm: [w + 1 - arm.offset >= 1 / (1 - delta), w + 1 - arm.offset <= 1 / delta]


def odds_ratio(gamma):
    def stated(w, arm):
        ends = arm.offset + np.outer([1 / gamma, gamma], arm.nominal - arm.offset)
        return [w >= ends.min(axis=0), w <= ends.max(axis=0)]

    return stated


def risk_ratio(gamma):
    def stated(w, arm):
        v, v0 = w + 1 - arm.offset, arm.nominal + 1 - arm.offset
        return [v >= np.minimum(v0, np.maximum(1, v0 / gamma)), v <= gamma * v0]

    return stated


def estimating_equations(tolerance=0.0, target="population"):
    def stated(w, arm):
        totals = arm.design.T * arm.sample_weights
        gap = (totals @ w - (arm.target if target == "population" else totals @ arm.nominal)) / arm.size
        return [gap[0] == 0, cp.abs(gap[1:]) <= tolerance * arm.sd[1:]]

    return stated


def balancing_of(quantile, gamma):
    """Quantile balancing, where ``quantile(arm, level)`` gives the fitted values."""

    def stated(w, arm):
        fitted = quantile(arm, (gamma if arm.side == "upper" else 1) / (1 + gamma))
        terms = [np.ones(len(fitted))]
        terms += [(fitted - fitted.mean()) / fitted.std()] if np.ptp(fitted) > 1e-7 * np.ptp(arm.values) else []
        return [*odds_ratio(gamma)(w, arm), (np.array(terms) * arm.sample_weights) @ (w - arm.nominal) == 0]

    return stated


def linear_quantile(arm, level):
    if arm.whole["y"].nunique() > 2:
        return quantile_regression(arm.design, arm.values, arm.sample_weights, level)
    chance = special.expit(arm.design @ logistic(arm.design, arm.outcome, arm.sample_weights))
    return (chance >= 1 - level) - (arm.outcome - arm.values)


def quantile_balancing(gamma):
    return balancing_of(linear_quantile, gamma)


def lipschitz(constant, on, order=2, scale=True):
    def stated(w, arm):
        points = arm.whole[on].to_numpy(float)
        points = (points / standard_deviation(points, arm.all_mass) if scale else points)[arm.inside]
        first, second = np.nonzero(~np.eye(len(points), dtype=bool))
        distance = np.linalg.norm(points[first] - points[second], order, axis=1)
        r = (w - arm.offset) / (arm.nominal - arm.offset)
        return [cp.multiply(np.exp(-constant * distance), r[first]) <= r[second]]

    return stated


def variance_ratio(r2):
    def stated(w, arm):
        share, d = arm.sample_weights / arm.sample_weights.sum(), w - arm.nominal
        centred = arm.nominal - share @ arm.nominal
        limit = share @ centred**2 * r2 / (1 - r2)
        return [share @ d == 0, (share * centred) @ d == 0, cp.norm(cp.multiply(share**0.5, d)) <= limit**0.5]

    return stated


def divergence(kind, radius):
    def stated(w, arm):
        odds, r = arm.nominal - arm.offset, cp.Variable(w.size)
        p = arm.sample_weights * odds / (arm.sample_weights @ odds)
        f = {"kl": -cp.entr(r), "chi2": cp.square(r - 1), "tv": cp.abs(r - 1) / 2}[kind]
        return [w == arm.offset + cp.multiply(odds, r), r >= 0, p @ r == 1, len(p) * p @ f <= len(p) * radius]

    return stated


# Bounds


def _solved(problem, **options):
    # Not HiGHS or SciPy: cvxpy 1.9 can infer wrong limits for the variable behind abs(A @ w), and passes them those.
    with warnings.catch_warnings():
        # Tolerances are set tighter than the solver can always reach, and the tests' own are far looser.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver="CLARABEL", **options)
        except cp.SolverError:
            if "ECOS" in cp.installed_solvers():
                problem.solve(solver="ECOS")
            else:
                problem.solve(solver="SCS", eps=1e-9)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise RuntimeError(f"The plain program ended as {problem.status}.")
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def extreme_mean(arm, sets, side):
    """One end of an arm's mean, by Dinkelbach's iteration."""
    if not arm.weighted:
        return arm.mean(arm.nominal)
    w, cost = cp.Variable(len(arm.values)), cp.Parameter(len(arm.values))
    stated = [w >= 0] + [constraint for each in sets for constraint in each(w, replace(arm, side=side))]
    problem = cp.Problem((cp.Maximize if side == "upper" else cp.Minimize)(cost @ w), stated)
    spread, best = np.std(arm.values) or 1.0, arm.mean(np.ones(w.size))
    for _ in range(30):
        centre = best - arm.added if arm.stabilized else 0.0
        cost.value = arm.sample_weights / arm.sample_weights.mean() * (arm.values - centre) / spread
        if not _solved(problem):
            raise EmptyError
        previous, best = best, arm.mean(w.value)
        if abs(best - previous) < 1e-7 * spread or not arm.stabilized:
            return best
    raise RuntimeError("Dinkelbach's iteration did not settle.")


def arm_bounds(arm, *sets):
    return np.array([extreme_mean(arm, sets, side) for side in ("lower", "upper")])


def bounds(every_arm, *sets):
    return sum(np.sort(arm.coefficient * arm_bounds(arm, *sets)) for arm in every_arm)


def estimate(every_arm):
    return sum(arm.coefficient * arm.mean(arm.nominal) for arm in every_arm)
