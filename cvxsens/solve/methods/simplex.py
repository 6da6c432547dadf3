"""The method for box constraints and a few dense linear ones: HiGHS's dual simplex on the weights near the dual plane.

At the optimum each combined weight is at its upper limit if its value lies above a plane in the terms, and at its lower
limit if below. Given a guess at that plane, only the weights near it go to the solver. The rest are fixed, and their
signs are checked afterwards (Portnoy and Koenker, 1997). The guess comes from the average program of a batch, which
then shares one basis, or from a subsample of one large program.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.solve.boxed import REDUCED_COST_NOISE, BoxedLP
from cvxsens.solve.methods.highs import KeptBasis
from cvxsens.solve.methods.interface import Method
from cvxsens.solve.program import Program
from cvxsens.solve.proofs.interface import Proof
from cvxsens.solve.proofs.plane import Plane
from cvxsens.solve.solution import Status

_SOLVE_WHOLE_BELOW = 3000
_TOLERANCE = 1e-8
"""More weights are freed until the answer is this accurate, which is well within what the certifier asks."""


class Simplex(Method):
    def accepts(self, program: Program) -> bool:
        region = self.region
        return region.is_box_and_dense and region.fixed_total is not None and not program.is_fractional

    def proofs(self, program: Program, sign: int) -> Iterator[Proof]:
        vertices = solve_boxed(BoxedLP.of(program, sign))
        yield Plane("HiGHS simplex", vertices.status, vertices.combined, vertices.duals)


@dataclass(eq=False)
class Vertices:
    """``FAILED`` marks the answers that are not accurate enough, whose ``duals`` may still be a better guess."""

    status: Ints
    combined: Floats
    duals: Floats
    reduced: Floats
    solved: Bools


def solve_boxed(lp: BoxedLP) -> Vertices:
    batch, n = lp.low.shape
    if batch == 1:
        return _solve_one(lp)
    width = int(3.0 * np.sqrt(n * lp.matrix.shape[1])) + 20
    typical = _solve_one(lp.average())
    if typical.status[0] != Status.OPTIMAL:
        return _solve_near(lp, np.zeros(lp.matrix.shape[1]), np.ones(n, bool))
    plane = typical.duals[0]
    found = _solve_near(lp, plane, _nearest(lp, plane, width))
    for b in np.flatnonzero(found.status == Status.FAILED).tolist():
        again = _refine(lp.pick(b), found.duals[b], width // 2) if found.solved[b] else _refine(lp.pick(b), plane, n)
        for name in vars(found):
            getattr(found, name)[b] = getattr(again, name)[0]
    return found


def solve_from(lp: BoxedLP, plane: Floats) -> Vertices:
    """One program, given the plane of another that has most of its observations."""
    n, k = lp.matrix.shape
    width = int(2.5 * np.sqrt(n * k)) + 20
    return _solve_among_ties(lp, plane, width) or _refine(lp, plane, width)


def _solve_one(lp: BoxedLP) -> Vertices:
    n, k = lp.matrix.shape
    # This size balances the subsample against the band that its error calls for.
    size = int(1.2 * n ** (2 / 3) * k ** (1 / 3)) + 500
    while n > _SOLVE_WHOLE_BELOW and 3 * size < n:
        guess = _solve_one(_subsample(lp, size))
        if guess.status[0] == Status.OPTIMAL:
            width = int(2.5 * n * np.sqrt(k / size))
            return _solve_among_ties(lp, guess.duals[0], width) or _refine(lp, guess.duals[0], width)
        if guess.status[0] == Status.INFEASIBLE:
            proof = _check(lp, guess.status, lp.low, guess.duals)
            if proof.status[0] == Status.INFEASIBLE:
                return proof
        size *= 3
    return _refine(lp, np.zeros(k), n)


def _solve_among_ties(lp: BoxedLP, plane: Floats, width: int) -> Vertices | None:
    """Where very many observations lie in the plane, as with a 0/1 outcome, any feasible weights for them will do.

    The simplex method is slow to pick among so many, so a cost with no ties picks instead.
    """
    reduced = lp.cost - lp.matrix @ plane
    tied = np.abs(reduced) <= REDUCED_COST_NOISE
    if tied.sum() < width / 2:
        return None
    fixed = np.where(reduced > 0, lp.high, lp.low)
    among_ties = replace(
        lp,
        cost=np.random.default_rng(1).standard_normal(lp.cost.shape),
        low=np.where(tied, lp.low, fixed),
        high=np.where(tied, lp.high, fixed),
        lower=np.where((plane > REDUCED_COST_NOISE) & np.isfinite(lp.upper), lp.upper, lp.lower),
        upper=np.where((plane < -REDUCED_COST_NOISE) & np.isfinite(lp.lower), lp.lower, lp.upper),
    )
    picked = _solve_one(among_ties)
    if picked.status[0] != Status.OPTIMAL:
        return None
    found = _check(lp, picked.status, picked.combined, plane[None])
    return found if found.status[0] == Status.OPTIMAL else None


def _subsample(lp: BoxedLP, size: int) -> BoxedLP:
    """A smaller program with about the same plane. It keeps all observations of high leverage, as in a rare level."""
    n = len(lp.matrix)
    importance = lp.leverage * np.minimum(lp.high[0] - lp.low[0], 1e300)
    importance = importance / (importance.sum() or 1.0) + lp.leverage**2 / np.sum(lp.leverage**2)
    chance = np.minimum(importance * size / 2, 1.0)
    kept = np.flatnonzero(np.random.default_rng(0).random(n) < chance)
    shrink = len(kept) / n
    floor = lp.low @ lp.matrix
    return BoxedLP(
        lp.cost[:, kept],
        np.zeros((1, len(kept))),
        (lp.high[:, kept] - lp.low[:, kept]) * shrink / chance[kept],
        lp.matrix[kept],
        (lp.lower - floor) * shrink,
        (lp.upper - floor) * shrink,
        lp.n_equations,
    )


def _refine(lp: BoxedLP, plane: Floats, width: int) -> Vertices:
    """Solve one program from a guess at its plane, freeing more weights until the answer is proved."""
    free = _nearest(lp, plane, width)
    while True:
        found = _solve_near(lp, plane, free)
        if found.status[0] != Status.FAILED or width >= len(free):
            return found
        above = lp.cost[0] > lp.matrix @ plane
        misplaced = ~free & (lp.high[0] > lp.low[0]) & np.where(above, found.reduced[0] < 0, found.reduced[0] > 0)
        if found.solved[0] and 0 < misplaced.sum() < width / 2:
            free |= misplaced
            width += int(misplaced.sum())
        else:
            width *= 2
            free |= _nearest(lp, plane, width)


def _nearest(lp: BoxedLP, plane: Floats, width: int) -> Bools:
    """The ``width`` observations nearest to a plane whose weights can move, and all that lie in it."""
    n = len(lp.matrix)
    if width >= n:
        return np.ones(n, bool)
    distance = np.abs(lp.cost.mean(axis=0) - lp.matrix @ plane) / lp.leverage
    distance[np.all(lp.high <= lp.low, axis=0)] = np.inf
    if (tied := int(np.sum(distance <= 1e-9))) > width:
        # They may be all of one arm that has no cost, under a joint set, and cannot make up for the other's errors.
        width = min(width + tied, n - 1)
    near = distance <= np.clip(np.partition(distance, width)[width], 1e-9, 1e300)
    near[np.argmin(distance)] = True
    return near


def _solve_near(lp: BoxedLP, plane: Floats, free: Bools) -> Vertices:
    """Solve each program over the free weights, with the others fixed by their side of the plane."""
    batch, n = lp.low.shape
    columns = np.flatnonzero(free)
    combined = np.where(lp.cost > lp.matrix @ plane, lp.high, lp.low)
    combined[:, columns] = 0.0
    taken = combined @ lp.matrix
    lower, upper = lp.lower - taken, lp.upper - taken
    low, high, matrix = lp.low[:, columns], lp.high[:, columns], lp.matrix[columns]
    # Taking the equations' share of the plane out of the cost changes no solution, and starts the solver at the plane.
    shift = np.where(np.arange(len(plane)) < lp.n_equations, plane, 0.0)
    cost = lp.cost[:, columns] - matrix @ shift
    solver = KeptBasis(matrix, cost[0], tolerance=1e-9 * max(1.0, n / 1e4))
    status, duals, inside = np.empty(batch, int), np.zeros_like(lower), low.copy()
    for b in range(batch):
        solver.set_limits(low[b], high[b], lower[b], upper[b])
        if len(cost) > 1:
            solver.set_cost(cost[b])
        status[b], solution, multipliers = solver.run()
        if multipliers is not None:
            duals[b] = multipliers
        if solution is not None:
            inside[b] = solution
    duals[status == Status.OPTIMAL] += shift
    combined[:, columns] = np.clip(inside, low, high)
    return _check(lp, status, combined, duals)


def _check(lp: BoxedLP, claims: Ints, combined: Floats, duals: Floats) -> Vertices:
    """Hold the solver's claims about the free weights against the whole program."""
    duality = lp.duality(claims, combined, duals)
    is_solved = claims == Status.OPTIMAL
    is_accurate = (duality.gap <= 0.3 * _TOLERANCE) & (duality.violation <= _TOLERANCE)
    status = np.full(len(claims), int(Status.FAILED))
    status[is_solved & is_accurate] = Status.OPTIMAL
    status[duality.is_empty] = Status.INFEASIBLE
    return Vertices(status, combined, duality.duals, duality.reduced_costs, is_solved)
