"""However box or linear constraints are spelt, they have the bounds and the duals of their conic form."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxsens as cs
from cvxsens.solve import translation

rng = np.random.default_rng(5)
TABLE = pd.DataFrame({"x": rng.normal(size=150), "s": rng.uniform(0.5, 2, 150), "g": np.arange(150) % 2})
TABLE["z"] = (rng.random(150) < 0.5 + 0.2 * np.tanh(TABLE["x"])).astype(int)
TABLE["y"] = TABLE["x"] + rng.normal(size=150)
STUDY = cs.Study(TABLE, outcome="y", treatment="z", covariates="x", sample_weights="s")


def spelt(text, **attributes):
    def own(w, arm):
        terms, slack = arm.design().T * arm.sample_weights, np.array([0, 0.02 * arm.size])
        names = {"w": w, "r": cp.Variable(len(arm), **attributes), "odds": arm.nominal - 1, "cp": cp, "np": np}
        return eval(text, names | {"terms": terms, "target": arm.target(), "slack": slack})

    return cs.constraint(own)


def numbers(bounds):
    return [bounds.lower, bounds.upper, bounds.ci_lower, bounds.ci_upper, *bounds.replicates["upper"]]


def without_recognition(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(translation, "agrees_with_cvxpy", lambda *_: False)
        return STUDY.bounds(model, solver="CLARABEL")


def assert_same_duals(bounds, conic):
    assert "CLARABEL" in conic.solver
    ours, theirs = (each.duals[each.duals["set"] == "own"].reset_index(drop=True) for each in (bounds, conic))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "attributes"),
    [
        ("[w == 1 + cp.multiply(odds, r), r >= 0.5, (r <= 2).set_label('cap')]", {}),
        ("[cp.abs(r - 1.25) <= 0.75, r == (w - 1) / odds]", {}),
        ("[3 * (w - 1) == cp.multiply(odds, 6 - r), r <= 4.5]", {"nonneg": True}),
        ("[w == 1 + cp.multiply(odds, r)]", {"bounds": [0.5, 2]}),
        ("[w[::-1] == 1 + cp.multiply(odds[::-1], r), cp.log(r) >= -np.log(2), r[:9] <= 2, r[9:] <= 2]", {}),
    ],
)
def test_a_box_on_a_variable_of_ones_own_is_that_box(text, attributes, monkeypatch):
    model = spelt(text, **attributes)
    bounds = STUDY.bounds(model, n_boot=4, seed=0)
    box = STUDY.bounds(cs.OddsRatio(2), n_boot=4, seed=0)
    assert (bounds.lower, bounds.upper) == pytest.approx((box.lower, box.upper), abs=1e-6)
    pd.testing.assert_frame_equal(bounds.replicates, box.replicates, rtol=0, atol=1e-6)
    # The added observation has no stated lower limit here, which gives it a slightly wider range.
    assert 0 <= box.ci_lower - bounds.ci_lower < 0.01 and 0 <= bounds.ci_upper - box.ci_upper < 0.01
    assert_same_duals(bounds, without_recognition(model, monkeypatch))


@pytest.mark.parametrize(
    "text",
    [
        "[w == 1 + cp.multiply(odds, r), r >= 0.5, r <= 2, cp.sum_squares(r) <= r.size]",
        "[w == 1 + cp.multiply(odds, r), r >= 0.5, r <= 2, cp.sum(r) == r.size]",
        "[w == 1 + cp.multiply(odds, r), r >= 0.5, r <= 2, r <= w / 2]",
        "[w <= 1 + cp.multiply(odds, r), w >= 1.1, r <= 2]",
        "[w == 1 + cp.multiply(odds * (odds > 1), r), r >= 0.5, r <= 2]",
        "[w[0] == 1 + cp.multiply(odds, r), r >= 0.1, r <= 9, w <= 5, w >= 1]",
        "[w == 1 + r - cp.sum(r) / r.size + odds, cp.abs(r) <= 0.2]",
    ],
)
def test_a_variable_that_says_more_than_a_box_keeps_all_it_says(text, monkeypatch):
    bounds, conic = STUDY.bounds(spelt(text)), without_recognition(spelt(text), monkeypatch)
    assert (bounds.lower, bounds.upper) == pytest.approx((conic.lower, conic.upper), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "one_constraint"),
    [
        ("[terms @ w <= target, w @ terms.T >= target]", "[terms @ w == target]"),
        ("[terms @ w >= target - slack, terms @ w <= target + slack]", "[cp.abs(terms @ w - target) <= slack]"),
    ],
)
def test_two_inequalities_on_the_same_rows_are_one_range(text, one_constraint, monkeypatch):
    model = cs.OddsRatio(2) & spelt(text)
    bounds, joined = (STUDY.bounds(cs.OddsRatio(2) & spelt(each), n_boot=4, seed=0) for each in (text, one_constraint))
    assert bounds.solver == "HiGHS simplex"
    assert numbers(bounds) == pytest.approx(numbers(joined), abs=1e-8)
    # With no room between the two sides, only the difference of their multipliers is determined.
    ours, theirs = (
        each.duals[each.duals["set"] == "own"]["dual"].to_numpy().reshape(-1, 2) @ [1, -1]
        for each in (bounds, without_recognition(model, monkeypatch))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-6)


def test_a_miss_is_laid_to_the_inequality_that_is_broken():
    model = spelt("[(terms @ w <= 2 * abs(target) + 99).set_label('cap'), (terms @ w >= target).set_label('floor')]")
    assert set(model.contains(STUDY, np.ones(150)).to_frame()["term"]) == {"floor"}


def test_inequalities_that_cross_are_an_empty_set():
    with pytest.raises(cs.InfeasibleError, match="own cannot be met"):
        STUDY.bounds(cs.OddsRatio(2) & spelt("[terms @ w <= target - slack, terms @ w >= target + slack]"))


@pytest.mark.parametrize("model", [cs.Divergence("chi2", 0), cs.Divergence("kl", 0.1), cs.VarianceRatio(0)], ids=repr)
def test_a_ball_has_the_same_interval_by_either_method(model):
    table = TABLE[:50].assign(y=TABLE["y"] + 30)
    study = cs.Study(table, outcome="y", treatment="z", covariates="x", stabilized=False)
    own, conic = (study.bounds(model, n_boot=3, seed=0, solver=solver) for solver in (None, "CLARABEL"))
    assert numbers(own) == pytest.approx(numbers(conic), abs=1e-3)
