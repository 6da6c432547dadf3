"""The cookbook's own code against closed forms and plain programs, on tables with survey weights."""

import cvxpy as cp
import numpy as np
import plain
import pytest
from pairs import ends, study_of
from scipy import linalg, optimize

import cvxsens as cs
from benchmarks.recipes import BOOK, RECIPES

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")

TABLE, TIED = plain.simulate(5, 70), plain.simulate(5, 70, "tied")
FEW_RESPOND = plain.simulate(6, 120, selection=0.2, shift=-1.0)


def both(estimand, table=TABLE, **options):
    options |= {"sample_weights": "survey"}
    return study_of(table, estimand, **options), plain.arms(table, estimand, **options)


def check(study, model, arms, arm_ends):
    expected = sum(
        np.sort(arm.coefficient * np.array(arm_ends(arm) if arm.weighted else plain.arm_bounds(arm))) for arm in arms
    )
    assert ends(study.bounds(model)) == pytest.approx(expected, abs=2e-5)


def steps(y, low, high):
    """Every vector that changes from ``low`` to ``high`` at some outcome."""
    return [np.where(y >= cut, high, low) for cut in [*np.unique(y), np.inf]]


def box_ends(arm, low, high):
    means = [arm.mean(w) for w in steps(arm.outcome, low, high) + steps(arm.outcome, high, low)]
    return min(means), max(means)


def by_stratum(arm, greatest):
    """The ends when each level of ``flag`` keeps its total, from the greatest mean of its unseen outcomes."""
    odds, found = arm.sample_weights * (arm.nominal - arm.offset), []
    cells = [arm.data["flag"].to_numpy() == flag for flag in (0, 1)]
    for sign in (-1, 1):
        unseen = sum(odds[c].sum() * sign * greatest(odds[c] / odds[c].sum(), sign * arm.outcome[c]) for c in cells)
        found.append((arm.offset * arm.sample_weights @ arm.outcome + unseen) / (arm.sample_weights @ arm.nominal))
    return found


def mean_and_sd(y, mass):
    return np.average(y, weights=mass), np.sqrt(np.cov(y, aweights=mass, ddof=0))


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_c_dependence(estimand):
    def arm_ends(arm):
        e = 1 / (arm.nominal + 1 - arm.offset)
        return box_ends(arm, *(1 / np.clip(e + c, 1e-9, 1) - 1 + arm.offset for c in (0.04, -0.04)))

    study, arms = both(estimand)
    check(study, BOOK["c_dependence"](0.04), arms, arm_ends)


def test_mean_square():
    def arm_ends(arm):
        mean, sd = mean_and_sd(arm.outcome, arm.sample_weights * arm.nominal)
        return mean - 0.1 * sd, mean + 0.1 * sd

    study, arms = both("mean", FEW_RESPOND)
    check(study, BOOK["mean_square"](1.01), arms, arm_ends)


def test_effective_size():
    def arm_ends(arm):
        mean, sd = mean_and_sd(arm.outcome, arm.sample_weights)
        centre, spread = mean_and_sd(arm.nominal, arm.sample_weights)
        variation = np.sqrt((1 + (spread / centre) ** 2) / 0.99 - 1)
        assert variation * np.abs(arm.outcome - mean).max() < sd, "the closed form needs positive weights"
        return mean - variation * sd, mean + variation * sd

    study, arms = both("mean", FEW_RESPOND.assign(score=0.3 + 0.02 * FEW_RESPOND["x1"]), weights="score")
    check(study, BOOK["effective_size"](0.99) & cs.EstimatingEquations("1"), arms, arm_ends)


def test_rosenbaum():
    def greatest(p, y):
        return max(np.average(y, weights=p * r) for r in steps(y, 1, 2.5))

    study, arms = both("ate")
    check(study, BOOK["rosenbaum"](2.5).within("flag"), arms, lambda arm: by_stratum(arm, greatest))


@pytest.mark.parametrize("k", [1.5, 3])
def test_cressie_read(k):
    def greatest(p, y):
        def dual(level):
            tail = p @ np.maximum(y - level, 0) ** (k / (k - 1))
            return level + (1 + k * (k - 1) * 0.2) ** (1 / k) * tail ** (1 - 1 / k)

        return optimize.minimize_scalar(dual, bounds=(-100, y.max()), options={"xatol": 1e-9}).fun

    study, arms = both("ate")
    check(study, BOOK["cressie_read"](0.2, k).within("flag"), arms, lambda arm: by_stratum(arm, greatest))


@pytest.mark.parametrize("sign", [1, -1])
def test_monotone(sign):
    def arm_ends(arm):
        means = [arm.mean(1 + (arm.nominal - 1) * r) for r in steps(arm.outcome, 2.0**-sign, 2.0**sign)]
        return min(means), max(means)

    study, arms = both("ate", TIED)
    check(study, cs.OddsRatio(2) & BOOK["monotone"](sign), arms, arm_ends)


def test_one_direction():
    def arm_ends(arm):
        lower, upper = box_ends(arm, (arm.nominal + 1) / 2, 2 * arm.nominal - 1)
        return (lower, arm.mean(arm.nominal)) if arm.level else (arm.mean(arm.nominal), upper)

    study, arms = both("ate")
    check(study, cs.OddsRatio(2) & BOOK["one_direction"](-1).on(1) & BOOK["one_direction"](1).on(0), arms, arm_ends)


def test_tail_average():
    def end(arm, sign):
        """Add the worst tail's row until none is too heavy or too light."""
        p = arm.sample_weights * arm.nominal / (arm.sample_weights @ arm.nominal)
        rows, limits = [p], [2.0]
        while True:
            r, count = optimize.linprog(-sign * p * arm.outcome, rows, limits).x, len(rows)
            for order, turn, limit in ((np.argsort(-r), 1, 2.0), (np.argsort(r), -1, -0.5)):
                row = np.zeros(len(r))
                row[order] = turn * np.diff(np.minimum(np.cumsum(p[order]), 0.3), prepend=0) / 0.3
                if row @ r > limit + 1e-7:
                    rows, limits = [*rows, row], [*limits, limit]
            if len(rows) == count:
                return arm.mean(arm.nominal * r)

    study, arms = both("att", TABLE[:36], stabilized=False)
    check(study, BOOK["tail_average"](2, share=0.3), arms, lambda arm: (end(arm, -1), end(arm, 1)))


@pytest.mark.parametrize("radius", [0.3, 50])
def test_wasserstein(radius):
    def arm_ends(arm):
        return np.clip(arm.mean(arm.nominal) + np.array([-radius, radius]), arm.outcome.min(), arm.outcome.max())

    study, arms = both("att", TIED)
    check(study, BOOK["wasserstein"](radius), arms, arm_ends)


def test_wasserstein_where_its_shape_matters():
    def transport(w, arm):
        plan, total = cp.Variable((w.size, w.size), nonneg=True), arm.sample_weights @ arm.nominal
        cost = cp.sum(cp.multiply(np.abs(arm.outcome[:, None] - arm.outcome), plan))
        margins = [
            plan.sum(axis=axis) == cp.multiply(arm.sample_weights, own) for axis, own in enumerate([w, arm.nominal])
        ]
        return [*margins, cost <= 0.2 * total]

    def pushed(w, arm):
        share = arm.sample_weights / (arm.sample_weights @ arm.nominal)
        return [(share * arm.data["x1"].to_numpy()) @ (w - arm.nominal) >= 0.33]

    study, arms = both("att", TABLE[:36])
    model = BOOK["wasserstein"](0.2) & cs.constraint(pushed)
    check(study, model, arms, lambda arm: plain.arm_bounds(arm, transport, pushed))
    assert np.ptp(ends(study.bounds(model))) < 0.39


def test_kernel_distance():
    def stated(w, arm):
        x = ((TABLE[["x1", "x2"]] - TABLE[["x1", "x2"]].mean()) / TABLE[["x1", "x2"]].std(ddof=0))[
            arm.inside
        ].to_numpy()
        kernel = np.array([[np.exp(-np.sum((a - b) ** 2) / 2) for a in x] for b in x])
        d = cp.multiply(arm.sample_weights, w - arm.nominal) / (arm.sample_weights @ arm.nominal)
        return [cp.norm(linalg.cholesky(kernel) @ d) <= 0.03]

    study, arms = both("ate")
    model = cs.OddsRatio(3) & BOOK["kernel_distance"](0.03, ["x1", "x2"])
    check(study, model, arms, lambda arm: plain.arm_bounds(arm, stated, plain.odds_ratio(3)))


def test_second_moments_even_of_collinear_terms():
    def stated(w, arm):
        x = arm.design[:, :3]
        true, fitted = (x.T @ cp.diag(cp.multiply(arm.sample_weights, own)) @ x / arm.size for own in (w, arm.nominal))
        return [1.1 * true >> fitted, true << 1.1 * fitted]

    study, arms = both("ate")
    model = cs.OddsRatio(3) & BOOK["second_moments"](1.1, "x1 + I(1000 * x2) + I(x1 - x2)")
    check(study, model, arms, lambda arm: plain.arm_bounds(arm, stated, plain.odds_ratio(3)))


def test_negative_control():
    study, arms = both("ate")
    sign, nominal = 2 * TABLE["a"].to_numpy() - 1, np.empty(len(TABLE))
    for arm in arms:
        nominal[arm.inside] = arm.nominal
    share = TABLE["survey"].to_numpy() / TABLE["survey"].sum()
    rows, limits = share * np.array([sign > 0, sign < 0, sign * TABLE["x1"]]), np.c_[(nominal + 2) / 3, 3 * nominal - 2]
    expected = [
        turn * optimize.linprog(turn * share * sign * TABLE["y"], A_eq=rows, b_eq=[1, 1, 0], bounds=limits).fun
        for turn in (1, -1)
    ]
    model = cs.OddsRatio(3) & cs.EstimatingEquations("1") & BOOK["negative_control"]("x1")
    assert ends(study.bounds(model)) == pytest.approx(expected, abs=1e-6)


def test_known_mean():
    def stated(w, arm):
        loads = cp.multiply(arm.sample_weights, w)
        return [loads @ arm.design[:, 1] == 0.1 * cp.sum(loads)]

    study, arms = both("mean")
    model = cs.OddsRatio(3) & BOOK["known_mean"]("x1", 0.1)
    check(study, model, arms, lambda arm: plain.arm_bounds(arm, stated, plain.odds_ratio(3)))


def test_a_stratum_that_an_arm_lacks_limits_nothing_there():
    study = study_of(TABLE.assign(site=(TABLE["a"] == 0) & (TABLE["x1"] > 0)))
    split, whole = (study.bounds(model).arms for model in (BOOK["rosenbaum"](2).within("site"), BOOK["rosenbaum"](2)))
    assert split.loc[1, "upper"] == pytest.approx(whole.loc[1, "upper"])


SETTINGS = {
    "c_dependence": [0.04],
    "mean_square": [1.05],
    "effective_size": [0.9],
    "rosenbaum": [2],
    "cressie_read": [0.1],
    "monotone": [1],
    "one_direction": [1],
    "tail_average": [1.5],
    "wasserstein": [0.2],
    "kernel_distance": [0.03, ["x1"]],
    "second_moments": [1.1, "x1"],
    "negative_control": ["x1"],
    "known_mean": ["x1", 0.0],
}


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda node: node.name)
def test_each_recipe_is_short_and_serves_a_resample(recipe):
    assert recipe.end_lineno - recipe.lineno < 12
    model = cs.OddsRatio(4) & cs.EstimatingEquations("1", target="nominal") & BOOK[recipe.name](*SETTINGS[recipe.name])
    study = study_of(TABLE, "att", sample_weights="survey")
    bounds = study.bounds(model, n_boot=2, seed=0)
    assert bounds.n_feasible == 2
    assert bounds.ci_lower <= bounds.percentile_lower < bounds.percentile_upper <= bounds.ci_upper
    assert model.contains(study, bounds.weights["upper"])
