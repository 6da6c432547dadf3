"""Random convex sets around the nominal weights, one for each kind of cone and of variable that a user may write.

Each takes a seed and returns a function of ``(w, arm)``, which serves both the library and `plain`.
"""

import cvxpy as cp
import numpy as np


def _directions(seed, arm, k):
    """They depend on a row's values alone, so a resample and a study of its rows get the same."""
    rng = np.random.default_rng(seed)
    return np.sin(arm.data[["x1", "x2"]].to_numpy() @ rng.normal(size=(2, k)) + rng.normal(size=k)).T


def _size(seed):
    return np.random.default_rng(seed).uniform(0.05, 0.4)


def polytope(seed):
    def stated(w, arm):
        rows = _directions(seed, arm, 4)
        return [rows @ (w - arm.nominal) <= _size(seed) * w.size, w <= 3 * arm.nominal, w >= 0.2 * arm.nominal]

    return stated


def absolute_values(seed):
    def stated(w, arm):
        gap = _directions(seed, arm, 3) @ (w - arm.nominal) / w.size
        return [cp.abs(gap) <= 0.02, cp.abs(w - arm.nominal) - 0.02 <= _size(seed) * arm.nominal]

    return stated


def largest_few(seed):
    return lambda w, arm: [
        cp.sum_largest(w, 3) <= 1.5 * np.sort(arm.nominal)[-3:].sum(),
        w >= _size(seed) * arm.nominal,
    ]


def ellipsoid(seed):
    def stated(w, arm):
        scale = 1.5 + _directions(seed, arm, 1)[0]
        return [cp.norm(cp.multiply(scale, w / arm.nominal - 1)) <= _size(seed) * np.sqrt(w.size)]

    return stated


def quadratic_over_linear(seed):
    def stated(w, arm):
        limit = (1 + _size(seed)) * (arm.nominal @ arm.nominal) / arm.nominal.sum()
        return [cp.quad_over_lin(w, cp.sum(w)) <= limit, cp.sum(w) >= 0.9 * arm.nominal.sum()]

    return stated


def huber(seed):
    return lambda w, arm: [cp.sum(cp.huber(w / arm.nominal - 1, 0.3)) <= 0.2 * _size(seed) * w.size]


def entropy(seed):
    return lambda w, arm: [cp.sum(cp.kl_div(w, arm.nominal)) <= 0.2 * _size(seed) * arm.nominal.sum()]


def logarithms(seed):
    def stated(w, arm):
        ratio = w / arm.nominal
        return [cp.log_sum_exp(ratio) <= np.log(w.size) + 1 + _size(seed), cp.sum(cp.log(ratio)) >= -0.1 * w.size]

    return stated


def power(seed):
    def stated(w, arm):
        ratio = w / arm.nominal
        return [cp.sum(cp.power(ratio, 1.7, approx=False)) <= (1 + _size(seed)) * w.size, ratio >= 0.5]

    return stated


def power_cone(seed):
    def stated(w, arm):
        ratio, floor = w / arm.nominal, cp.Variable(w.size)
        cone = cp.PowCone3D(ratio, np.ones(w.size), floor, 0.3)
        return [cone, cp.sum(floor) >= 0.97 * w.size, cp.sum(ratio) <= (1 + _size(seed) / 5) * w.size]

    return stated


def _second_moments(seed, w, arm):
    rows = _directions(seed, arm, 3)
    return rows @ cp.diag(w - arm.nominal) @ rows.T / arm.nominal.sum()


def eigenvalues(seed):
    def stated(w, arm):
        moments = _second_moments(seed, w, arm)
        return [moments << 0.03 * np.eye(3), cp.lambda_min(moments) >= -0.05, w <= 3 * arm.nominal]

    return stated


def semidefinite_variable(seed):
    def stated(w, arm):
        slack = cp.Variable((3, 3), PSD=True)
        return [slack >> _second_moments(seed, w, arm), cp.trace(slack) <= 0.05, w >= 0.6 * arm.nominal]

    return stated


def nonnegative_variables(seed):
    def stated(w, arm):
        up, down = cp.Variable(w.size, nonneg=True), cp.Variable(w.size, nonpos=True)
        return [w == arm.nominal + up + down, cp.sum(2 * up - down) <= _size(seed) * arm.nominal.sum()]

    return stated


def bounded_variables(seed):
    def stated(w, arm):
        slopes = cp.Variable(3, bounds=[-_size(seed) / 2, 0.3])
        return [w == cp.multiply(arm.nominal, 1 + _directions(seed, arm, 3).T @ slopes)]

    return stated


def parameters(seed):
    radius, most = cp.Parameter(nonneg=True, value=_size(seed)), cp.Parameter(pos=True, value=2.0)
    return lambda w, arm: [cp.norm(w - arm.nominal) <= radius * np.linalg.norm(arm.nominal), w <= most * arm.nominal]


LINEAR = [polytope, absolute_values, largest_few, nonnegative_variables, bounded_variables]
SECOND_ORDER = [ellipsoid, quadratic_over_linear, huber, parameters]
EXPONENTIAL = [entropy, logarithms]
POWER = [power, power_cone]
SEMIDEFINITE = [eigenvalues, semidefinite_variable]
EVERY_KIND = LINEAR + SECOND_ORDER + EXPONENTIAL + POWER + SEMIDEFINITE
