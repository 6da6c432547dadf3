"""Atoms that cvxpy has trouble with, and totals that are broadcast, give the set that plain cvxpy defines."""

import tracemalloc

import cvxpy as cp
import numpy as np
import plain
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from pairs import ends, study_of
from scipy import sparse

import cvxsens as cs

TABLE = plain.simulate(3, 91, selection=0.3)
STUDY = study_of(TABLE)
ARMS = plain.arms(TABLE)
BOX = cs.OddsRatio(2)


def stated(text):
    """The constraints that some code gives, where ``r`` is the weights' ratio to the nominal ones."""

    def constraints(w, arm):
        x = arm.data["x1"].to_numpy()
        r = w / arm.nominal
        kernel = np.exp(-(np.subtract.outer(x, x) ** 2) / 2)
        values, vectors = np.linalg.eigh(kernel)
        terms = np.array([np.sin(x), np.cos(2 * x), np.sin(3 * x)])
        names = {
            "w": w,
            "a": arm.nominal,
            "x": x,
            "n": len(x),
            "r": r,
            "K": kernel,
            "root": (vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12])).T,
            "G": terms,
            "M": terms @ cp.diag(r - 1) @ terms.T / len(x),
            "s": cp.Variable(nonneg=True),
            "v": cp.Variable(len(x)),
            "gap": np.r_[np.nan, np.ones(len(x) - 1)],
        }
        return eval(text, {"cp": cp, "np": np, "sparse": sparse, "partial_optimize": partial_optimize} | names)

    return constraints


def plain_bounds(text):
    return pytest.approx(plain.bounds(ARMS, plain.odds_ratio(2), stated(text)), abs=2e-5)


@pytest.mark.parametrize(
    "text",
    [
        "[cp.cvar(r, 0.8) <= 1.1]",
        "[cp.sum_smallest(r, 2.5) >= 2.2]",
        "[cp.perspective(cp.sum_squares(w - a), s) <= 1, s <= 2]",
        "[cp.upper_tri(M) <= cp.upper_tri(np.eye(3)) + 0.01]",
        "[v == r, partial_optimize(cp.Problem(cp.Minimize(cp.norm1(v - s))), opt_vars=[s]) <= 3]",
        "[cp.std(r) <= 0.1]",
        "[r + cp.norm1(r - 1) / n <= 1.2]",
        "[r <= 1.2 * cp.sum(cp.sqrt(r)) / n]",
        "[cp.square(cp.abs(r - 1) + cp.mean(cp.pos(r))) <= 1.3]",
        "[cp.norm(r - G.T @ (np.linalg.pinv(G.T) @ (r - 1)) - 1) <= 0.5]",
    ],
)
def test_a_constraint_gives_cvxpys_bounds_first_or_last_in_the_list(text):
    expected = plain_bounds(text)
    for listed in (f"{text} + [w <= 9 * a]", f"[w <= 9 * a] + {text}"):
        model = BOX & cs.constraint(stated(listed))
        bounds = STUDY.bounds(model)
        assert ends(bounds) == expected
    assert model.contains(STUDY, bounds.weights["upper"])


def test_an_approximate_power_cone_of_many_entries():
    model = BOX & cs.constraint(stated("[cp.PowCone3DApprox(r, np.ones(n), np.full(n, 0.95), 0.5)]"))
    assert ends(STUDY.bounds(model)) == plain_bounds("[r >= 0.95**2]")


@pytest.mark.parametrize(
    "text",
    [
        "[cp.quad_form(r - 1, K) <= 0.05]",
        "[cp.quad_form(r - 1, cp.psd_wrap(K)) <= 0.05]",
        "[cp.quad_form(r - 1, 1e12 * K) <= 0.05e12]",
        "[cp.quad_form(r - 1, 1e-14 * K) <= 0.05e-14]",
        "[cp.quad_form(r - 1, -K) >= -0.05]",
        "[cp.quad_form(r - 1, sparse.csr_array(K)) <= 0.05]",
        "[cp.quad_form(r - 1, K) <= s, s <= 0.05]",
        "[cp.perspective(cp.quad_form(v, K), s) <= 0.05, v == r - 1, s <= 1]",
    ],
)
def test_a_kernel_that_is_singular_up_to_rounding(text):
    assert ends(STUDY.bounds(BOX & cs.constraint(stated(text)))) == plain_bounds(
        "[cp.norm(root @ (r - 1)) <= 0.05**0.5]"
    )


def test_a_kernel_in_resamples_that_repeat_observations():
    model = BOX & cs.constraint(stated("[cp.quad_form(r - 1, K) <= 0.05]"))
    found = STUDY.bounds(model, n_boot=2, seed=1).replicates.loc[1, ["lower", "upper"]]
    arms = plain.arms(plain.resample(TABLE, 1, 1))
    expected = plain.bounds(arms, plain.odds_ratio(2), stated("[cp.norm(root @ (r - 1)) <= 0.05**0.5]"))
    assert found.tolist() == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("kind", ["np.diag", "sparse.diags_array"])
def test_a_quadratic_form_keeps_its_terms_in_small_units(kind):
    text = f"[cp.quad_form(cp.multiply([1e10, 1, 1e-3], G @ (r - 1)), {kind}([1e-20, 1, 1e6])) <= 0.04]"
    assert ends(STUDY.bounds(BOX & cs.constraint(stated(text)))) == plain_bounds("[cp.norm(G @ (r - 1)) <= 0.2]")


@pytest.mark.parametrize(
    "text", ["[cp.quad_form(r - 1, K - 1e-3 * np.eye(n)) <= 1]", "[r <= cp.norm1(r - 1)]", "[r == cp.max(r)]"]
)
def test_no_rewriting_makes_a_set_convex(text):
    with pytest.raises(cs.ModelError, match="not convex"):
        STUDY.bounds(BOX & cs.constraint(stated(text)))


@pytest.mark.parametrize(
    "text",
    [
        "w <= gap * a",
        "gap @ cp.abs(w - a) <= 1",
        "cp.abs(0 * cp.multiply(gap, r) + 2) <= 1",
        "cp.quad_form(w - a, cp.psd_wrap(K * np.nan)) <= 1",
        "(w - a) / (x > 0) <= 1",
    ],
)
def test_nan_is_named_with_its_constraint(text):
    with pytest.raises(cs.ModelError, match="its constraint 2 holds numbers that are NaN"):
        STUDY.bounds(BOX & cs.constraint(stated(f"[w <= 9 * a, {text}]")))


def test_nan_in_an_entry_that_is_not_used_does_no_harm():
    model = BOX & cs.constraint(stated("[cp.norm1((r - gap)[1:]) <= 1]"))
    assert ends(STUDY.bounds(model)) == plain_bounds("[cp.norm1(r[1:] - 1) <= 1]")


@pytest.mark.parametrize(
    ("text", "by_hand"),
    [
        ("cp.var(r) <= 0.01", "cp.sum_squares(r - s) / n <= 0.01"),
        ("r <= 1.1 * cp.mean(r)", "r <= 1.1 * s"),
        ("cp.norm1(r - cp.sum(r) / n) <= 3", "cp.norm1(r - s) <= 3"),
    ],
)
def test_a_broadcast_mean_gives_what_an_auxiliary_variable_does(text, by_hand):
    found, expected = (
        STUDY.bounds(BOX & cs.constraint(stated(each)), n_boot=4, seed=1)
        for each in (f"[{text}]", f"[{by_hand}, s == cp.mean(r)]")
    )
    assert ends(found) == plain_bounds(f"[{text}]")
    assert [found.ci_lower, found.ci_upper] == pytest.approx([expected.ci_lower, expected.ci_upper], abs=1e-4)
    duals = expected.duals.query("term != 'constraint 2'")
    assert found.duals["term"].tolist() == duals["term"].tolist()
    assert found.duals["dual"].tolist() == pytest.approx(duals["dual"].tolist(), rel=1e-3, abs=1e-5)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda r, share: cp.var(r) <= 0.01,
        lambda r, share: share @ cp.square(r - share @ r) <= 0.01,
        lambda r, share: cp.quad_form(r - cp.mean(r), sparse.diags_array(share)) <= 0.01,
        lambda r, share: r <= 1.1 * cp.mean(r),
        lambda r, share: r <= 1.1 - cp.mean(cp.abs(r - 1)),
        lambda r, share: cp.std(r) <= 0.1 * cp.mean(r),
    ],
)
def test_a_broadcast_mean_takes_no_memory_in_the_square_of_the_arm(constraint):
    study = study_of(plain.simulate(3, 4000, selection=0.3), "att")
    model = BOX & cs.constraint(lambda w, arm: [constraint(w / arm.nominal, arm.nominal / arm.nominal.sum())])
    tracemalloc.start()
    weights = study.bounds(model).weights["upper"]
    members = [bool(model.contains(study, each)) for each in (weights, weights**2)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert members == [True, False]
    assert peak < 16e6  # One dense square of an arm's 2,000 weights takes 32 MB.
