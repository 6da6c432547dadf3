"""The scan against a trial of every threshold in exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

from cvxsens.solve.certificate import certify
from cvxsens.solve.constraints import EVERY, BoxConstraints
from cvxsens.solve.objective import Objective
from cvxsens.solve.optimiser import solve
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.threshold import Threshold
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice
from cvxsens.solve.tail_sums import OddsBox, OddsSums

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
    program = Program(FeasibleRegion(counts, counts.sum(axis=1), boxes), Objective(values, np.ones(N)))
    for sign in (-1, 1):
        assert_exact(solve(program, sign, SolverChoice()), values, counts * lower, counts * upper, sign)


@pytest.mark.parametrize("gamma", [1, 2, 1e6])
@pytest.mark.parametrize("kind", VALUES)
def test_odds_ratios(kind, gamma):
    rng = np.random.default_rng(1)
    values, odds, counts = VALUES[kind](rng, 20), rng.lognormal(size=(20, N)), 1.0 * rng.poisson(size=(20, N))
    mean = Objective(values, np.ones(N))
    box = OddsBox(OddsSums(mean, counts, odds, 1.0), 1 / gamma, gamma)
    program = Program(FeasibleRegion(counts, counts.sum(axis=1), odds_box=box), mean)
    for sign in (-1, 1):
        found = solve(program, sign, SolverChoice())
        assert_exact(found, values, counts * (1 + odds / gamma), counts * (1 + odds * gamma), sign)


def test_a_program_without_weight_does_not_spoil_its_batch():
    counts, values = np.ones((20, N)), np.arange(N, dtype=float)[None]
    counts[3] = 0.0
    boxes = [BoxConstraints("lower", EVERY, -1, np.ones(N)), BoxConstraints("upper", EVERY, 1, np.full(N, 4.0))]
    for own in (values, values[:, ::-1]):
        found = solve(
            Program(FeasibleRegion(counts, np.full(20, N), boxes), Objective(own, np.ones(N))), 1, SolverChoice()
        )
        assert np.flatnonzero(found.status == Status.FAILED).tolist() == [3]
        assert np.delete(found.value, 3) == pytest.approx(exact(own[0], np.ones(N), np.full(N, 4.0), 1))


@pytest.mark.parametrize("error", [-1e-3, 0, 1e-3])
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("batch", [1, 5])
def test_only_the_optimal_threshold_is_certified(batch, sign, error):
    rng = np.random.default_rng(3)
    boxes = [BoxConstraints("lower", EVERY, -1, np.ones(N)), BoxConstraints("upper", EVERY, 1, np.full(N, 4.0))]
    mean = Objective(rng.normal(size=(batch, N)), np.ones(N))
    program = Program(FeasibleRegion(np.ones((batch, N)), np.full(batch, N), boxes), mean)
    optima = np.array([exact(values, np.ones(N), np.full(N, 4.0), sign) for values in program.standardised.values])
    solution = certify(program, sign, Threshold("a guess", optima + error), find_least_denominator=None)
    assert set(solution.status) == {Status.FAILED if error else Status.OPTIMAL}
