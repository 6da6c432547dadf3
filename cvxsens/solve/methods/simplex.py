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

_SOLVE_WHOLE_BELOW = 1000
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
    """An answer to each program of a batch.

    ``FAILED`` marks the answers that are not accurate enough, whose ``duals`` may still be a better guess at the plane.
    """

    status: Ints
    combined: Floats
    duals: Floats
    reduced_costs: Floats
    solved: Bools
    """Whether the solver found an optimum over the free weights."""

    def put(self, b: int, single: Vertices) -> None:
        """Replace the answer to program ``b``."""
        self.status[b] = single.status[0]
        self.combined[b] = single.combined[0]
        self.duals[b] = single.duals[0]
        self.reduced_costs[b] = single.reduced_costs[0]
        self.solved[b] = single.solved[0]


def solve_boxed(lp: BoxedLP) -> Vertices:
    if len(lp.low) == 1:
        return _solve_one(lp)
    n, k = lp.matrix.shape
    average = _solve_one(lp.average())
    if average.status[0] != Status.OPTIMAL:
        return _solve_near(lp, np.zeros(k), free=np.ones(n, bool))
    plane = average.duals[0]
    n_free = int(3.0 * np.sqrt(n * k)) + 20
    vertices = _solve_near(lp, plane, _nearest(lp, plane, n_free))
    for b in np.flatnonzero(vertices.status == Status.FAILED).tolist():
        if vertices.solved[b]:
            refined = _refine(lp.pick(b), vertices.duals[b], n_free // 2)
        else:
            refined = _refine(lp.pick(b), plane, n)
        vertices.put(b, refined)
    return vertices


def solve_from(lp: BoxedLP, plane: Floats) -> Vertices:
    """Solve one program, given the plane of another that has most of its observations."""
    n_free = int(2.5 * np.sqrt(lp.matrix.size)) + 20
    return _solve_among_ties(lp, plane, n_free) or _refine(lp, plane, n_free)


def _solve_one(lp: BoxedLP) -> Vertices:
    """Solve one program. A large one takes its guess at the plane from a subsample."""
    n, k = lp.matrix.shape
    # This size balances the subsample against the number of free weights that its error calls for.
    size = int(1.2 * n ** (2 / 3) * k ** (1 / 3)) + 20 * k
    while n > _SOLVE_WHOLE_BELOW and 3 * size < n:
        guess = _solve_one(_subsample(lp, size))
        if guess.status[0] == Status.OPTIMAL:
            plane = guess.duals[0]
            n_free = int(2.5 * n * np.sqrt(k / size))
            return _solve_among_ties(lp, plane, n_free) or _refine(lp, plane, n_free)
        if guess.status[0] == Status.INFEASIBLE:
            proof = _check(lp, guess.status, lp.low, guess.duals)
            if proof.status[0] == Status.INFEASIBLE:
                return proof
        size *= 3
    return _refine(lp, np.zeros(k), n)


def _solve_among_ties(lp: BoxedLP, plane: Floats, n_free: int) -> Vertices | None:
    """Where very many observations lie in the plane, as with a 0/1 outcome, any feasible weights for them will do.

    The simplex method is slow to pick among so many, so a cost with no ties picks instead. The result is None if the
    ties are few, or if this plane is not the optimal one.
    """
    reduced_costs = lp.cost - lp.matrix @ plane
    is_tied = np.abs(reduced_costs) <= REDUCED_COST_NOISE
    if is_tied.sum() < n_free / 2:
        return None
    fixed = np.where(reduced_costs > 0, lp.high, lp.low)
    upper_binds = (plane > REDUCED_COST_NOISE) & np.isfinite(lp.upper)
    lower_binds = (plane < -REDUCED_COST_NOISE) & np.isfinite(lp.lower)
    optimal_face = replace(
        lp,
        cost=np.random.default_rng(1).standard_normal(lp.cost.shape),
        low=np.where(is_tied, lp.low, fixed),
        high=np.where(is_tied, lp.high, fixed),
        lower=np.where(upper_binds, lp.upper, lp.lower),
        upper=np.where(lower_binds, lp.lower, lp.upper),
    )
    picked = _solve_one(optimal_face)
    if picked.status[0] != Status.OPTIMAL:
        return None
    vertex = _check(lp, picked.status, picked.combined, plane[None])
    return vertex if vertex.status[0] == Status.OPTIMAL else None


def _subsample(lp: BoxedLP, size: int) -> BoxedLP:
    """A smaller program with about the same plane. It keeps all observations of high leverage, as in a rare level."""
    n = len(lp.matrix)
    ranges = lp.high[0] - lp.low[0]
    influence = lp.leverage * np.minimum(ranges, 1e300)
    squared_leverage = lp.leverage**2
    importance = influence / (influence.sum() or 1.0) + squared_leverage / squared_leverage.sum()
    chance = np.minimum(importance * size / 2, 1.0)
    kept = np.flatnonzero(np.random.default_rng(0).random(n) < chance)
    fraction = len(kept) / n
    totals_at_low = lp.low @ lp.matrix
    return BoxedLP(
        cost=lp.cost[:, kept],
        low=np.zeros((1, len(kept))),
        high=ranges[None, kept] * fraction / chance[kept],
        matrix=lp.matrix[kept],
        lower=(lp.lower - totals_at_low) * fraction,
        upper=(lp.upper - totals_at_low) * fraction,
        n_equations=lp.n_equations,
    )


def _refine(lp: BoxedLP, plane: Floats, n_free: int) -> Vertices:
    """Solve one program from a guess at its plane, freeing more weights until the answer is proved."""
    free = _nearest(lp, plane, n_free)
    while True:
        vertex = _solve_near(lp, plane, free)
        if vertex.status[0] != Status.FAILED or n_free >= len(free):
            return vertex
        misplaced = ~free & _changed_sides(lp, plane, vertex.reduced_costs[0])
        n_misplaced = int(misplaced.sum())
        if vertex.solved[0] and 0 < n_misplaced < n_free / 2:
            n_free += n_misplaced
            free |= misplaced
        else:
            n_free *= 2
            free |= _nearest(lp, plane, n_free)


def _changed_sides(lp: BoxedLP, guess: Floats, reduced_costs: Floats) -> Bools:
    """The weights that can move, and lie on one side of the guessed plane but on the other side of the solver's."""
    was_above = lp.cost[0] > lp.matrix @ guess
    can_move = lp.high[0] > lp.low[0]
    return can_move & np.where(was_above, reduced_costs < 0, reduced_costs > 0)


def _nearest(lp: BoxedLP, plane: Floats, count: int) -> Bools:
    """The ``count`` observations nearest to a plane whose weights can move, and all that lie in it."""
    n = len(lp.matrix)
    if count >= n:
        return np.ones(n, bool)
    distance = np.abs(lp.cost.mean(axis=0) - lp.matrix @ plane) / lp.leverage
    is_fixed = np.all(lp.high <= lp.low, axis=0)
    distance[is_fixed] = np.inf
    n_tied = np.count_nonzero(distance <= 1e-9)
    if n_tied > count:
        # They may be all of one arm that has no cost, under a joint set, and cannot make up for the other's errors.
        count = min(count + int(n_tied), n - 1)
    farthest = np.partition(distance, count)[count]
    is_near = distance <= np.clip(farthest, 1e-9, 1e300)
    is_near[np.argmin(distance)] = True
    return is_near


def _solve_near(lp: BoxedLP, plane: Floats, free: Bools) -> Vertices:
    """Solve each program over the free weights, with the others fixed by their side of the plane."""
    columns = np.flatnonzero(free)
    combined = np.where(lp.cost > lp.matrix @ plane, lp.high, lp.low)
    combined[:, columns] = 0.0
    fixed_totals = combined @ lp.matrix
    matrix = lp.matrix[columns]
    # Taking the equations' share of the plane out of the cost changes no solution, and starts the solver at the plane.
    shift = plane.copy()
    shift[lp.n_equations :] = 0.0
    over_free = BoxedLP(
        cost=lp.cost[:, columns] - matrix @ shift,
        low=lp.low[:, columns],
        high=lp.high[:, columns],
        matrix=matrix,
        lower=lp.lower - fixed_totals,
        upper=lp.upper - fixed_totals,
        n_equations=lp.n_equations,
    )
    status, free_weights, duals = _run_each(over_free, tolerance=1e-9 * max(1.0, len(free) / 1e4))
    duals[status == Status.OPTIMAL] += shift
    combined[:, columns] = free_weights
    return _check(lp, status, combined, duals)


def _run_each(lp: BoxedLP, tolerance: float) -> tuple[Ints, Floats, Floats]:
    """The solver's status, weights and multipliers for each program, which starts from the basis of the one before."""
    solver = KeptBasis(lp.matrix, lp.cost[0], tolerance)
    status = np.empty(len(lp.low), int)
    weights = lp.low.copy()
    duals = np.zeros_like(lp.lower)
    for b in range(len(status)):
        solver.set_limits(lp.low[b], lp.high[b], lp.lower[b], lp.upper[b])
        if len(lp.cost) > 1:
            solver.set_cost(lp.cost[b])
        result = solver.run()
        status[b] = result.status
        if result.multipliers is not None:
            duals[b] = result.multipliers
        if result.solution is not None:
            weights[b] = result.solution
    return status, np.clip(weights, lp.low, lp.high), duals


def _check(lp: BoxedLP, claims: Ints, combined: Floats, duals: Floats) -> Vertices:
    """Hold the solver's claims about the free weights against the whole program."""
    duality = lp.duality(claims, combined, duals)
    is_solved = claims == Status.OPTIMAL
    is_accurate = (duality.gap <= 0.3 * _TOLERANCE) & (duality.violation <= _TOLERANCE)
    status = np.full(len(claims), int(Status.FAILED))
    status[is_solved & is_accurate] = Status.OPTIMAL
    status[duality.is_empty] = Status.INFEASIBLE
    return Vertices(status, combined, duality.duals, duality.reduced_costs, is_solved)
