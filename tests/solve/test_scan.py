"""The scan against a trial of every threshold in exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

from cvxsens.solve import dispatch
from cvxsens.solve.constraints import EVERY, BoxConstraints
from cvxsens.solve.methods.odds_ratio_scan import OddsRatioScan
from cvxsens.solve.methods.signed_scan import signed_extremes
from cvxsens.solve.program import Objective, Program, Status
from cvxsens.solve.solvers import SolverChoice

N = 30

VALUES = {
    "sorted": lambda rng, batch: np.sort(rng.normal(size=(1, N))),
    "unsorted": lambda rng, batch: rng.normal(size=(1, N)),
    "each its own": lambda rng, batch: rng.normal(size=(batch, N)),
    "ties": lambda rng, batch: np.sort(rng.integers(0, 3, (1, N))).astype(float),
    "ties, each its own": lambda rng, batch: rng.integers(-1, 2, (batch, N)).astype(float),
    "constant": lambda rng, batch: np.full((1, N), 3.0),
    "skewed": lambda rng, batch: np.sort(rng.lognormal(sigma=3, size=(1, N))),
    "far from zero": lambda rng, batch: 1e6 + np.sort(rng.normal(size=(1, N))),
    "tiny": lambda rng, batch: 1e-20 * rng.normal(size=(batch, N)),
}

LIMITS = {
    "narrow": lambda rng, shape: (np.ones(shape), 1 + rng.random(shape)),
    "one point": lambda rng, shape: (np.ones(shape), np.ones(shape)),
    "wide": lambda rng, shape: (np.ones(shape), 10 ** rng.uniform(0, 5, shape)),
    "from zero": lambda rng, shape: (np.zeros(shape), 1 + rng.random(shape)),
    "some huge": lambda rng, shape: (np.ones(shape), np.where(rng.random(shape) < 0.2, 1e30, 2.0)),
    "every size": lambda rng, shape: (np.ones(shape), 10 ** rng.uniform(0, 90, shape)),
}


def exact(values, low, high, sign):
    """Raise the weights one by one, from the most extreme value on."""
    triples = sorted(zip(*(map(Fraction, each) for each in (sign * values, low, high)), strict=True), reverse=True)
    sums = [(sum(least for _, least, _ in triples), sum(value * least for value, least, _ in triples))]
    for value, least, most in triples:
        sums.append((sums[-1][0] + most - least, sums[-1][1] + (most - least) * value))
    return sign * float(max(moment / total for total, moment in sums if total))


def assert_exact(found, values, low, high, sign):
    values = np.broadcast_to(values, low.shape)
    expected = [exact(*each, sign) for each in zip(values, low, high, strict=True)]
    assert (found.method, set(found.status)) == ("sort and scan", {Status.OPTIMAL})
    np.testing.assert_allclose(found.value, expected, rtol=1e-15, atol=1e-11 * values.std())


@pytest.mark.parametrize("batch", [1, 20])
@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("kind", VALUES)
def test_any_box(kind, limits, batch):
    rng = np.random.default_rng(0)
    values, (lower, upper) = VALUES[kind](rng, batch), LIMITS[limits](rng, (batch, N))
    counts = rng.poisson(size=(batch, N)).astype(float)
    boxes = [BoxConstraints("lower", EVERY, -1, lower), BoxConstraints("upper", EVERY, 1, upper)]
    program = Program(counts, counts.sum(axis=1), Objective(values, np.ones(N)), boxes)
    for sign in (-1, 1):
        assert_exact(dispatch.solve(program, sign, SolverChoice()), values, counts * lower, counts * upper, sign)


@pytest.mark.parametrize("gamma", [1, 2, 1e6])
@pytest.mark.parametrize("kind", VALUES)
def test_odds_ratios(kind, gamma):
    rng = np.random.default_rng(1)
    values, odds, counts = VALUES[kind](rng, 20), rng.lognormal(size=(20, N)), 1.0 * rng.poisson(size=(20, N))
    program = Program(counts, counts.sum(axis=1), Objective(values, np.ones(N)), in_full=lambda: None)
    scan = OddsRatioScan(program.objective, counts, odds, 1.0)
    for sign in (-1, 1):
        found = scan.solve(1 / gamma, gamma, program, sign)
        assert_exact(found, values, counts * (1 + odds / gamma), counts * (1 + odds * gamma), sign)


def test_a_program_without_weight_does_not_spoil_its_batch():
    counts, values = np.ones((20, N)), np.arange(N, dtype=float)[None]
    counts[3] = 0.0
    boxes = [BoxConstraints("lower", EVERY, -1, np.ones(N)), BoxConstraints("upper", EVERY, 1, np.full(N, 4.0))]
    for own in (values, values[:, ::-1]):
        found = dispatch.solve(Program(counts, np.full(20, N), Objective(own, np.ones(N)), boxes), 1, SolverChoice())
        assert np.flatnonzero(found.status == Status.FAILED).tolist() == [3]
        assert np.delete(found.value, 3) == pytest.approx(exact(own[0], np.ones(N), np.full(N, 4.0), 1))


def signed_and_exact(values, low, high, terms, slopes):
    """What the scan under many factors finds, and what it should, by program, side and choice of factors."""
    values = np.broadcast_to(values, low.shape)
    expected = [
        [[exact(np.sign(c) * own, np.abs(c) * least, np.abs(c) * most, sign) for c in factors.T] for sign in (-1, 1)]
        for own, least, most, factors in zip(values, low, high, terms @ slopes, strict=True)
    ]
    return signed_extremes(values, low, high, terms, slopes)[0], np.array(expected)


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("kind", VALUES)
def test_any_box_under_many_signed_factors(kind, limits):
    rng = np.random.default_rng(2)
    values, (lower, upper), counts = VALUES[kind](rng, 5), LIMITS[limits](rng, (5, N)), rng.poisson(size=(5, N))
    terms, slopes = np.c_[np.ones(N), rng.normal(size=N), rng.integers(0, 2, N)], rng.normal(size=(5, 3, 6))
    slopes[..., :2] = [[1, 0], [0, 0], [0, -1]]  # Factors of one sign, and factors that are 0 for half.
    found, expected = signed_and_exact(values, counts * lower, counts * upper, terms, slopes)
    is_given = np.isfinite(found)
    assert is_given.all() or limits in ("from zero", "some huge", "every size")
    np.testing.assert_allclose(found[is_given], expected[is_given], rtol=1e-9, atol=1e-9 * np.abs(values).mean())


@pytest.mark.parametrize("n", [1, 2, 3, 8, 200])
def test_signed_factors_on_any_number_of_weights(n):
    rng = np.random.default_rng(n)
    low, terms = rng.uniform(1, 2, (3, n)), rng.normal(size=(n, 2))
    found, expected = signed_and_exact(rng.normal(size=(3, n)), low, 3 * low, terms, rng.normal(size=(3, 2, 4)))
    np.testing.assert_allclose(found, expected, atol=1e-11)
