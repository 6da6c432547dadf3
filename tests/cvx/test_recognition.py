"""What is recognised in a constraint must be the constraint, in its own units."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from cvxsens.cvx import expressions
from cvxsens.cvx.variables import Variables
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.translation import with_compiled, with_read

N = 24
RNG = np.random.default_rng(0)
NAMES = {
    "N": N,
    "cp": cp,
    "np": np,
    "sparse": sparse,
    "w": (W := cp.Variable(N, nonneg=True)),
    "a": (A := RNG.uniform(1, 2, N)),
    "s": RNG.normal(size=N),
    "G": RNG.normal(size=(N, 3)),
    "mask": A > 1.4,
    "order": RNG.permutation(N),
    "p": cp.Parameter(nonneg=True, value=1.5),
    "v": cp.Variable(N),
}

BOXES = """
w <= 2 * a
a / 2 <= w
w == a
cp.multiply(s, w) <= 1
cp.multiply(w - 1, 1 / a) * 3 >= 0.5
(w - 1) / a <= p
w / p + w <= p * a + 1
w[mask] <= 2
w[order][2:20:3] >= a[:6]
w[::-1] <= a
w[3] == 1.5
w[[0, 0, 1, 0]] <= a[:4]
cp.multiply(mask, w) <= 2
np.diag(s) @ w <= 1
w @ np.diag(a) <= 3
cp.diag(a) @ w <= 3
sparse.diags_array(a) @ (w - 1) <= 1
sparse.eye_array(N).tocsr()[order[:5]] @ w >= 1
cp.reshape(w, (4, 6), order="F").T <= a.reshape(6, 4)
cp.reshape(w, (4, 6), order="C")[1:, 2] <= a[:3]
cp.hstack([w[:3], 0.5, 2 * w[5]]) <= a[:5]
cp.vstack([w, -w]) <= np.vstack([2 * a, -a / 2])
cp.concatenate([w, w + w]) <= 3
cp.multiply(G, w[:, None]) <= 4
w[:, None] <= a[:, None]
w <= np.where(mask, np.inf, a)
cp.NonNeg(w - a)
cp.Zero(a - w)
cp.abs(w - a) <= 0.5
2 * cp.abs(w / a - 1) + 0.1 <= a
cp.abs(w - a) / a <= 0.3
cp.abs(w - a)[mask] <= 0.5
cp.multiply(mask, cp.abs(w - a)) <= 0.5
cp.abs(w - a) <= 0.2 * w
-cp.abs(w - a) >= -p
cp.max(w / a) <= 1.4
cp.min(w - a) >= -0.5
cp.max(cp.abs(w - a)) <= 0.5
cp.max(cp.reshape(w, (4, 6), order="F"), axis=0) <= a[:6]
cp.min(cp.reshape(w, (4, 6), order="C"), axis=1, keepdims=True) >= a[:4, None]
cp.maximum(w / a, 2 - w, 0.1) <= 1.5
cp.minimum(w, 3) >= a
cp.pos(w - a) <= 0.5
cp.neg(w - a) <= 0.5
cp.norm(w - a, "inf") <= 0.5
""".strip().splitlines()

ROWS = """
cp.sum(w) == a.sum()
cp.mean(w) <= 1.5
s @ w >= 1
G.T @ w == G.T @ a
(w - a) @ G / N <= 0.1
w[mask].T @ G[mask] <= 1
sparse.csr_array(G.T) @ cp.multiply(a, w) <= 1
w[order] @ sparse.csc_array(G) <= 1
cp.sum(cp.multiply(G, w[:, None]), axis=0) <= np.arange(3)
cp.mean(cp.multiply(G.T, w), axis=1) <= 0.1
cp.sum(cp.reshape(w, (4, 6), order="F"), axis=1, keepdims=True) <= 9
G[:4].T @ cp.reshape(w, (4, 6), order="F") <= 1
cp.reshape(w, (4, 6), order="C") @ G[:6] <= 1
G.T @ w[:, None] <= 1
cp.vdot(s, w) <= 1
s @ (w - cp.mean(w)) <= 1
G[:3] @ (G.T @ w) <= cp.sum(w)
cp.sum(w[1:] - w[:-1]) <= 0.1
sum(w[i] for i in range(5)) <= 7
w[0] <= w[1]
sparse.csr_array([[1, 2], [0, 0]]) @ (G[:, :2].T @ w) <= 1
cp.hstack([cp.sum(w) / N, w[0], s @ w]) <= 1.5
cp.abs(G.T @ (w - a)) <= 0.5
cp.abs(s @ w) <= 0.1 * cp.sum(w)
cp.norm(s @ w - 1) <= 2
cp.norm_inf(G.T @ w) <= 4
""".strip().splitlines()

SPARSE = """
w <= v
w[1:] >= w[:-1]
cp.diff(w / a) == 0
cp.abs(w - a) <= v
cp.sum(v) + s @ w <= 1
cp.max(v - w) <= v[0]
sparse.diags_array([a, a[1:]], offsets=[0, 1]) @ w <= 3
cp.sum(cp.vstack([w, v, w[::-1]]), axis=0) <= np.where(mask, np.inf, 4)
""".strip().splitlines()

SMOOTH = """
cp.square(w - a) <= 0.25 * a
cp.inv_pos(w) <= 1 / a
cp.inv_pos(2 * w - 0.1) / 2 <= 0.2
cp.log(w / a) >= -0.2
cp.sqrt(w) >= a
cp.exp(w - a) <= 1.5
""".strip().splitlines()

CONIC = """
cp.norm1(w - a) <= 1
cp.sum(cp.abs(w - a)) <= 1
cp.square(w) <= w
cp.square(w) <= -1
cp.inv_pos(w) <= -1
cp.log(w - 1)[mask] >= 0
cp.abs(w - a) >= 1
cp.abs(w - a) == 1
cp.multiply(s, cp.abs(w)) <= 1
cp.multiply(w, w) <= 1
1 / w <= 1
cp.max(w) <= 3 * cp.min(w)
cp.cumsum(w) <= 30
w <= a[:, None]
cp.sum(w - a[:, None]) <= 1
w <= cp.Parameter()
w <= -np.inf
w == np.inf
w / np.where(mask, 0, 1) <= 1
w <= cp.log(cp.Constant(-a))
w * 1j == 1
cp.SOC(w[0], w[1:])
np.ones((300, N)) @ w <= 1
""".strip().splitlines()


def read(constraint, w=W):
    """The region of what was read, and what was left to the compiler."""
    ones, variables = np.ones((1, w.size)), Variables([w], constraint.variables())
    return with_read(FeasibleRegion(ones, ones.sum(axis=1), written={"": constraint}, variables=variables), {})


def excess(found, point):
    """The most by which a point passes any constraint that was read."""
    sides = [np.abs(each.scale) * each.sign * (point[each.columns] - each.limit) for each in found.boxes]
    sides += [
        np.maximum(each.lower - point[:N] @ each.terms, point[:N] @ each.terms - each.upper) for each in found.linear
    ]
    sides += [each.form.distances(point) for each in found.conic]
    return max(map(np.max, sides))


def stated_excess(constraint, point):
    W.value = point
    value = np.asarray(constraint.expr.value)
    if isinstance(constraint, cp.constraints.Equality | cp.Zero):
        return np.abs(value).max()
    return (-value if isinstance(constraint, cp.NonNeg) else value).max()


def points():
    rng = np.random.default_rng(1)
    return [A * np.exp(rng.normal(size=N) * spread + rng.normal() / 2) for spread in np.geomspace(0.01, 1, 20)]


@pytest.mark.parametrize("text", BOXES + ROWS + SPARSE)
def test_a_recognised_constraint_is_violated_by_as_much_as_the_stated_one(text):
    constraint = eval(text, NAMES)
    found, unread = read(constraint)
    assert not unread
    assert (bool(found.linear), bool(found.conic)) == (text in ROWS, text in SPARSE)
    assert all(each.is_equation.all() == ("==" in text) for each in found.linear)
    for point in points():
        NAMES["v"].value = auxiliary = np.sin(point)
        ours = excess(found, np.r_[point, auxiliary][: found.variables.width])
        assert max(ours, 0) == pytest.approx(max(stated_excess(constraint, point), 0), abs=1e-11)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("text", CONIC + SMOOTH)
def test_the_rest_is_left_to_the_compiler(text):
    constraint = eval(text, NAMES)
    assert read(constraint)[1] == {"": constraint}


@pytest.mark.parametrize("text", BOXES[:5] + ROWS[:5] + SPARSE[:3])
def test_a_reading_that_differs_from_cvxpys_value_is_compiled_instead(text, monkeypatch):
    honest, constraint = expressions.Form.plus, eval(text, NAMES)
    monkeypatch.setattr(expressions.Form, "plus", lambda self, other: honest(self, other.times(1.001)))
    found, unread = read(constraint)
    assert list(unread) == [""] and not (found.boxes or found.linear or found.conic)
    assert with_compiled(found, unread).conic


def test_an_equation_is_left_side_minus_right_side():
    (linear,) = read(cp.Constant(3) == A @ W)[0].linear
    assert linear.terms[:, 0] == pytest.approx(-A) and linear.lower == linear.upper == -3


@pytest.mark.parametrize(
    "text",
    [
        "0 * w + 0.1 + 0.2 <= 0.3",
        "0.1 * w + 0.2 * w == 0.3 * w",
        "cp.sum(cp.sum(a) * w / a.sum() - w) == 0",
        "0.1 * (w - v) + 0.2 * (w - v) == 0.3 * (w - v)",
        "1e20 * (s - s.mean()) @ cp.Constant(np.ones(N)) == 0",
    ],
)
def test_rounding_is_no_constraint(text):
    found, unread = read(eval(text, NAMES))
    assert not (
        unread or found.boxes or found.conic or found.orthogonal.matrix.size or found.orthogonal.conflicts.any()
    )


@pytest.mark.parametrize("text", ["np.zeros(len(a)) @ w == 1", "cp.pos(w) <= -1", "cp.multiply(mask, w) >= 1e-29"])
def test_an_entry_that_cannot_hold_is_a_conflict(text):
    found, _ = read(eval(text, NAMES))
    assert not found.dense.terms.any() and found.orthogonal.conflicts.any()


def test_many_weights_need_little_memory():
    n = 100_000
    w, a = cp.Variable(n), np.linspace(1, 2, n)
    simple = [cp.abs(w / a - 1) <= 1, sparse.diags_array(a) @ w <= 2, a @ (w - cp.mean(w)) == 0, w[1:] >= w[:-1]]
    with_totals = [w <= 2 * cp.mean(w), cp.max(w) <= a]
    tracemalloc.start()
    found = [not read(each, w)[1] for each in simple + with_totals]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all(found) and peak < 50e6
