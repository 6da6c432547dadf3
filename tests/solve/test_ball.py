"""The method for one variance or divergence set, against the definitions in plain cvxpy and the general method."""

import cvxpy as cp
import numpy as np
import pytest
from small_study import simulate, study_of

import cvxsens as cs
from cvxsens.solve import balls, optimiser
from cvxsens.solve.methods import ball as method
from cvxsens.solve.objective import Objective
from cvxsens.solve.program import Program
from cvxsens.solve.region import FeasibleRegion
from cvxsens.solve.solution import Status
from cvxsens.solve.solvers import SolverChoice

BALLS = {
    "variance": balls.VarianceBall,
    "chi2": balls.ChiSquaredBall,
    "kl": balls.KullbackLeiblerBall,
    "tv": balls.TotalVariationBall,
}
RADII = {"variance": (0.05, 0.7, 0.999), "chi2": (0.05, 3, 1e4), "kl": (0.05, 1.5, 20), "tv": (0.05, 0.6, 1)}
SETS = [(kind, radius) for kind, radii in RADII.items() for radius in radii]


def draw(batch=3, n=40, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    nominal = 1 + np.exp(x * rng.uniform(0.5, 1, (batch, 1)))
    nominal[:, 0] = 1  # A row that a divergence fixes.
    return nominal, rng.poisson(1.2, (batch, n)) * rng.uniform(0.5, 2, n), x / 2 + rng.normal(size=(batch, n))


def solve(kind, radius, nominal, sample_weights, values, sign=1, ratio=True, size=None):
    size = 2.5 * sample_weights.sum(axis=1) if size is None else np.array([size])
    objective = Objective(values, np.ones(sample_weights.shape[1])) if ratio else Objective(values, divisor=size)
    with np.errstate(all="ignore"):
        ball = BALLS[kind](sample_weights, nominal, 1.0, str, radius)
    return optimiser.solve(Program(FeasibleRegion(sample_weights, size, ball=ball), objective), sign, SolverChoice())


def plain(kind, radius, nominal, sample_weights, values, sign):
    """The greatest or least ``sum(sample_weights * w * values)``."""
    nominal, sample_weights, values = (each[sample_weights > 0] for each in (nominal, sample_weights, values))
    if kind == "variance":
        w, share = cp.Variable(len(sample_weights), nonneg=True), sample_weights / sample_weights.sum()
        sd = np.sqrt(np.cov(nominal, aweights=sample_weights, ddof=0) * radius / (1 - radius))
        error = w - nominal
        stated = [share @ error == 0, (share * nominal) @ error == 0, cp.norm(cp.multiply(share**0.5, error)) <= sd]
    else:
        r, p = (
            cp.Variable(len(sample_weights), nonneg=True),
            sample_weights * (nominal - 1) / (sample_weights @ (nominal - 1)),
        )
        f = {"kl": -cp.entr(r), "chi2": cp.square(r - 1), "tv": cp.abs(r - 1) / 2}[kind]
        w, stated = 1 + cp.multiply(nominal - 1, r), [p @ r == 1, p[p > 0] @ f[p > 0] <= radius]
    return sign * cp.Problem(cp.Maximize(sign * (sample_weights * values) @ w), stated).solve("CLARABEL")


@pytest.mark.parametrize("outcome", ["each its own", "sorted", "binary"])
@pytest.mark.parametrize(("kind", "radius"), SETS)
def test_each_end_is_that_of_the_definition(kind, radius, outcome):
    nominal, sample_weights, values = draw()
    values = {"each its own": values, "sorted": np.sort(values[:1]), "binary": 1.0 * (values[:1] > 0.5)}[outcome]
    for sign, ratio in ((1, True), (-1, False)):
        solution = solve(kind, radius, nominal, sample_weights, values, sign, ratio)
        totals = [
            plain(kind, radius, *each, sign)
            for each in zip(*np.broadcast_arrays(nominal, sample_weights, values), strict=True)
        ]
        denominator = np.sum(sample_weights * (nominal if ratio else 2.5), axis=1)
        assert solution.value == pytest.approx(totals / denominator, abs=2e-6)
        assert np.sum(solution.combined * values, axis=1) / denominator == pytest.approx(solution.value, abs=1e-9)


@pytest.mark.parametrize(("kind", "radius"), SETS)
def test_units_and_the_rest_of_the_batch_change_nothing(kind, radius):
    nominal, sample_weights, values = draw(batch=40, n=1500)
    values = np.round(values * 1024) / 1024
    solution = solve(kind, radius, nominal, sample_weights, values)
    assert not solution.status.any()
    assert solve(kind, radius, nominal, sample_weights, values * 1e-9).value * 1e9 == pytest.approx(
        solution.value, abs=1e-8
    )
    assert solve(kind, radius, nominal, sample_weights, values + 1e9).value - 1e9 == pytest.approx(
        solution.value, abs=1e-6
    )
    assert solve(kind, radius, nominal[-1:], sample_weights[-1:], values[-1:]).value == pytest.approx(
        solution.value[-1:]
    )


@pytest.mark.parametrize("kind", RADII)
def test_edges(kind):
    nominal, sample_weights, values = draw()
    estimate = np.sum(sample_weights * nominal * values, axis=1) / np.sum(sample_weights * nominal, axis=1)
    for radius in (0, 1e-300, 1e-30, 1e-16):
        assert solve(kind, radius, nominal, sample_weights, values).value == pytest.approx(estimate, abs=1e-7)
    assert solve(kind, 0.5, nominal, sample_weights, np.full((1, 40), 0.1)).value == pytest.approx(0.1, abs=1e-12)
    even = solve(kind, 0.5, np.full_like(nominal, 2.1), sample_weights, values).value
    assert even == pytest.approx(
        [
            plain(kind, 0.5, np.full(40, 2.1), *each, 1) / (2.1 * each[0].sum())
            for each in zip(sample_weights, values, strict=True)
        ],
        abs=2e-6,
    )


def test_weights_that_pile_on_two_rows_are_found():
    nominal, sample_weights, values = draw(batch=500, n=20)
    assert not solve("variance", 0.9999, nominal, sample_weights, values).status.any()


@pytest.mark.parametrize("kind", RADII)
def test_a_program_that_cannot_be_solved_fails_alone(kind):
    nominal, sample_weights, values = draw()
    sample_weights[:, 1], nominal[0, 1], values[1, 1] = 1, -50, np.nan
    solution = solve(kind, 0.001, nominal, sample_weights, values)
    assert list(solution.status) == [Status.FAILED, Status.FAILED, Status.OPTIMAL]
    assert np.isnan(solution.value[:2]).all()


@pytest.mark.parametrize("factor", [0.99, 1.01])
@pytest.mark.parametrize("kind", RADII)
def test_weights_that_stop_short_or_go_too_far_are_not_believed(kind, factor, monkeypatch):
    name = {"kl": "exponential_tilt", "tv": "moved_share"}.get(kind, "_quadratic_extreme")
    honest = getattr(method, name)
    monkeypatch.setattr(method, name, lambda *args: (found := honest(*args))._replace(change=factor * found.change))
    solution = solve(kind, 0.05, *draw())
    assert np.all(solution.status == Status.FAILED)
    assert ("violate" if factor > 1 else "from the optimum") in solution.message


@pytest.mark.parametrize("ratio", [True, False])
@pytest.mark.parametrize(("kind", "radius"), [(kind, radius) for kind, radii in RADII.items() for radius in radii[:2]])
def test_the_dual_of_the_radius_is_the_slope_of_the_bound(kind, radius, ratio):
    nominal, sample_weights, values = draw(batch=1)
    solution = solve(kind, radius, nominal, sample_weights, values, -1, ratio)
    *_, dual = solution.multipliers(0).values()
    radii = radius + np.array([-1e-5, 1e-5])
    limits = np.sqrt(radii) if kind == "chi2" else radii
    if kind == "variance":
        limits = np.sqrt(np.cov(nominal[0], aweights=sample_weights[0], ddof=0) * radii / (1 - radii))
    ends = [solve(kind, each, nominal, sample_weights, values, -1, ratio).value[0] for each in radii]
    assert (dual.rate, dual.influence > 1e-6) == (pytest.approx((ends[0] - ends[1]) / np.ptp(limits), rel=1e-4), True)


@pytest.mark.parametrize("ratio", [True, False])
@pytest.mark.parametrize(
    ("kind", "radius"), [("variance", 0), ("kl", 0), ("variance", 0.9), ("chi2", 2), ("kl", 0.3), ("tv", 0.2)]
)
def test_the_duals_are_those_of_the_general_method(kind, radius, ratio):
    table = simulate(80)
    study = study_of(table, stabilized=ratio)
    bounds = study.bounds(
        cs.VarianceRatio(radius) if kind == "variance" else cs.Divergence(kind, radius), solver="CLARABEL"
    )
    arm = bounds.weights[bounds.weights["level"] == 1]
    nominal, values = arm["nominal"].to_numpy()[None], arm["outcome"].to_numpy()[None]
    for side, sign in (("lower", -1), ("upper", 1)):
        expected = bounds.duals[(bounds.duals["level"] == 1) & (bounds.duals["side"] == side)]
        found = solve(kind, radius, nominal, np.ones_like(nominal), values, sign, ratio, 80.0).multipliers(0)
        terms = ["lower limits", *list(found)[1:]]
        duals, binds = zip(*((each.rate, each.influence > 1e-6) for each in found.values()), strict=True)
        assert list(terms) == list(expected["term"]) and list(binds) == list(expected["binds"])
        assert duals == pytest.approx(expected["dual"].to_numpy(), rel=2e-3, abs=1e-5)
