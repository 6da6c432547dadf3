"""A constraint that cannot be used is refused with its own cause."""

import cvxpy as cp
import numpy as np
import pytest

from cvxsens.cvx.convexity import objection

W, X = cp.Variable(4, nonneg=True), np.arange(4.0)


@pytest.mark.parametrize(
    ("constraint", "cause"),
    [
        (cp.sum_squares(W) >= 5, "not convex by cvxpy's rules (DCP). Write it as"),
        (cp.FiniteSet(W, [1, 2]), "not convex: FiniteSet"),
        (cp.transforms.indicator([cp.FiniteSet(W, [1, 2])]) <= 0, "not convex: FiniteSet"),
        (cp.Variable(4, boolean=True) >= W, "variables is boolean"),
        (cp.Variable(4, integer=[(0,)]) >= W, "variables is integer"),
        (X @ W / cp.sum(W) <= 2, "multiply it out"),
        (cp.sum(1 / W) <= 2, "inv_pos"),
        (cp.Parameter() >= W, "no value"),
        (X[:, None] >= W, "wrong shape"),
    ],
)
def test_the_cause_is_named(constraint, cause):
    assert cause in objection(constraint, 4, nan_hint=str)


def test_convex_constraints_pass():
    fine = [W / (X + 1) <= 2, cp.Parameter(value=2.0) * W <= 9, W[:, None] <= 2 * W[None, :], cp.SOC(W[0], W[1:])]
    assert [objection(each, 4, nan_hint=str) for each in fine] == [""] * 4
