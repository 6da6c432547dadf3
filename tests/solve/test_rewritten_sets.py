"""One set, written in other units or in other words, has one answer, also beside one weight in the thousands."""

import cvxpy as cp
import numpy as np
import plain
import pytest
from pairs import ends, study_of

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")


def caps(w, a, x, u):
    yield w <= 1.3 * a
    yield u * w <= u * 1.3 * a
    yield cp.max(w / a) * u <= 1.3 * u
    yield cp.sum(cp.pos(u * (w - 1.3 * a))) <= 0
    yield cp.norm(cp.vstack([u * w, 0 * a]), axis=0) <= u * 1.3 * a


def rows(w, a, x, u):
    yield x.T @ w == x.T @ a
    yield u * x.T @ w == u * (x.T @ a)
    yield cp.norm1(u * x.T @ (w - a)) <= 0
    yield cp.hstack([u * x.T @ (w - a), (x @ [0.1, 0.2]) @ w - 0.1 * x[:, 0] @ w - 0.2 * x[:, 1] @ w]) == 0
    yield cp.diag(cp.diag(u * x.T @ (w - a))) + 0 * cp.Variable(2) == 0


def squares(w, a, x, u):
    limit = 1.2 * a @ a
    yield cp.norm(w) <= np.sqrt(limit)
    yield cp.sum(w**2) <= limit
    yield u * cp.sum(w**2) <= u * limit
    yield cp.sum_squares(u * w) <= u**2 * limit
    yield cp.quad_form(w, u * np.eye(len(a))) <= u * limit
    yield cp.sum(cp.power(w, 2, approx=False)) + 0 * cp.sum(w) <= limit
    yield cp.SOC(cp.Constant(u * np.sqrt(limit)), u * w)


def variances(w, a, x, u):
    limit = 1.2 * a.var()
    yield cp.norm(w - cp.mean(w)) <= np.sqrt(limit * len(a))
    yield u * cp.var(w) <= u * limit
    yield cp.mean(cp.square(u * (w - cp.mean(w)))) <= u**2 * limit
    yield cp.sum_squares(w - cp.Variable()) <= limit * len(a)


def entropies(w, a, x, u):
    yield cp.sum(cp.kl_div(w, a)) <= 0.02 * a.sum()
    yield cp.sum(cp.kl_div(u * w, u * a)) <= 0.02 * u * a.sum()
    yield u * (a @ (1 - w / a - cp.entr(w / a))) <= 0.02 * u * a.sum()


def powers(w, a, x, u):
    yield cp.pnorm(w - a, 3) <= 0.1 * np.linalg.norm(a, 3)
    yield cp.sum(cp.power(u * cp.abs(w - a), 3)) <= 1e-3 * np.sum((u * a) ** 3)
    yield cp.sum(cp.power(u * cp.abs(w - a), 3, approx=False)) <= 1e-3 * np.sum((u * a) ** 3)
    yield cp.pnorm(u * (w - a), 3) <= 0.1 * u * np.linalg.norm(a, 3)


def roots(w, a, x, u):
    yield cp.sum(cp.sqrt(w)) >= 0.98 * np.sum(a**0.5)
    yield cp.sum(cp.sqrt(u * w)) >= 0.98 * np.sum((u * a) ** 0.5)
    yield cp.pnorm(u * w, 0.5) >= 0.98**2 * u * np.sum(a**0.5) ** 2


def inverses(w, a, x, u):
    yield cp.sum(cp.inv_pos(w)) <= 1.05 * np.sum(1 / a)
    yield cp.sum(cp.inv_pos(u * w)) <= 1.05 * np.sum(1 / (u * a))
    yield cp.harmonic_mean(u * w) >= u / np.mean(1 / a) / 1.05


def products(w, a, x, u):
    yield cp.sum(cp.log(w / a)) >= len(a) * np.log(0.95)
    yield cp.sum(cp.log(u * w)) >= np.sum(np.log(0.95 * u * a))
    yield cp.geo_mean(u * w / a) >= 0.95 * u


def matrices(w, a, x, u):
    root = np.linalg.inv(np.linalg.cholesky((x.T * a) @ x))
    change = root @ (x.T @ cp.diag(w) @ x - (x.T * a) @ x) @ root.T
    yield cp.lambda_max((change + change.T) / 2) <= 0.05
    yield cp.lambda_max(change) <= 0.05
    yield cp.lambda_max(u * change) <= 0.05 * u
    yield u * change << 0.05 * u * np.eye(2)
    yield u * (0.05 * np.eye(2) - change) == cp.Variable((2, 2), PSD=True)


KINDS = [caps, rows, squares, variances, entropies, powers, roots, inverses, products, matrices]


def drawn_study(rng, heavy):
    table = plain.simulate(rng.integers(1000), 50)
    if heavy:
        table.loc[table.index[table["a"] == 0][0], "score"] = 1 - 1 / rng.uniform(1000, 9000)
    return study_of(table, "att", "score", stabilized=bool(rng.random() < 0.7))


def spelt(kind, place, unit):
    def stated(w, arm):
        return [list(kind(w, arm.nominal, arm.data[["x1", "x2"]].to_numpy(), unit))[place]]

    return cs.constraint(stated)


@pytest.mark.parametrize("heavy", [False, True], ids=["even", "heavy"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_spelling_gives_one_answer(kind, heavy, seed=0):
    rng = np.random.default_rng([seed, KINDS.index(kind), heavy])
    study, limits = drawn_study(rng, heavy), cs.OddsRatio(3)
    if kind in (squares, entropies, powers) and rng.random() < 0.5:
        limits = cs.constraint(lambda w, arm: [w >= arm.nominal / 4])
    expected = ends(study.bounds(limits & spelt(kind, 0, 1.0)))
    for place in range(1, len(list(kind(cp.Variable(3), np.ones(3), np.eye(3, 2), 1.0)))):
        unit = 10 ** (rng.choice([-1, 1]) * rng.uniform(3, 10))
        found = ends(study.bounds(limits & spelt(kind, place, unit)))
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-5), (place, unit)


def test_hundreds_of_totals_take_one_method_however_they_are_grouped():
    def totals(w, arm, n_constraints):
        terms = np.cos(np.outer(np.arange(300), arm.data["x1"])) / w.size
        return [cp.abs(rows @ (w - arm.nominal)) <= 0.01 for rows in np.split(terms, n_constraints)]

    study = study_of(plain.simulate(0, 400, shift=2.0), "mean")
    in_one = study.bounds(cs.OddsRatio(2) & cs.constraint(lambda w, arm: totals(w, arm, 1)))
    in_two = study.bounds(cs.OddsRatio(2) & cs.constraint(lambda w, arm: totals(w, arm, 2)))
    assert in_one.solver == in_two.solver == "HiGHS cutting planes"
    assert ends(in_one) == pytest.approx(ends(in_two), abs=1e-9)
    assert in_one.upper < study.bounds(cs.OddsRatio(2)).upper - 1e-3
