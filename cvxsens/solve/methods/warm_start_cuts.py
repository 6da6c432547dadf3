"""Guess which of very many lazy constraints will bind, with cheap first-order steps in place of exact solves.

The simplex method spends nearly all its time on cuts that do not last, and its steps slow with every cut that it holds.
Given nearly the right ones, it needs about one step for each. Nothing here bears on the answer: a poor guess only costs
time.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats
from cvxsens.solve.cuts import Cuts
from cvxsens.solve.program import Program

_FEW_WEIGHTS = 400
"""Below this many, the simplex method alone is faster."""
_FEW_CUTS = 100
_MOST_ROUNDS = 30
_STEPS = 100
_NEAR_ENOUGH = 5e-3
_DUAL_WEIGHT = 50.0
"""How much further the multipliers move than the weights, for a unit of cost. It is a heuristic, from `Lipschitz`."""


def warm_start_cuts(program: Program, sign: int, cuts: Cuts) -> Floats | None:
    """Fill the empty cuts with those likely to bind, and return a guess at the optimum, if one is made."""
    scaled = cuts.scaled
    k = len(scaled.form.offset)
    if len(scaled.moving) < _FEW_WEIGHTS or not cuts.lazy or program.region.conic:
        return None
    cost = scaled.cost(scaled.gradient(program, sign))
    x = np.where(cost > 0, np.minimum(scaled.range, 2.0), 0.0)
    if cuts.separate(x) < _FEW_CUTS:
        return None
    multipliers: Floats = np.zeros(k + len(cuts))
    was_idle, probe = np.zeros(len(cuts), bool), np.random.default_rng(0).random(len(x))
    for _ in range(_MOST_ROUNDS):
        x, multipliers = _advance(cuts, cost, x, multipliers)
        cost, idle, added = (
            scaled.cost(scaled.gradient(program, sign, x)),
            multipliers[k:] == 0,
            cuts.separate(x, repeats=True),
        )
        missed = np.max(cuts.matrix @ x - cuts.limits, initial=0.0)
        # These steps never meet a constraint exactly, so cuts that are held already come back.
        kept = np.zeros(len(cuts), bool)
        kept[np.unique(np.round(cuts.matrix @ probe + cuts.limits, 12), return_index=True)[1]] = True
        kept[: len(idle)] &= ~(idle & was_idle)
        cuts.keep(kept)
        multipliers = np.r_[multipliers[:k], np.r_[multipliers[k:], np.zeros(added)][kept]]
        was_idle = np.r_[idle, np.zeros(added, bool)][kept]
        if missed < _NEAR_ENOUGH or not len(cuts):
            break
    cuts.keep(~was_idle)
    return x


def _advance(cuts: Cuts, cost: Floats, x: Floats, multipliers: Floats) -> list[Floats]:
    """Primal-dual hybrid gradient steps, with Pock and Chambolle's diagonal sizes, reflected and anchored (Halpern)."""
    form, dense, sizes = cuts.form, cuts.scaled.form.matrix.toarray(), abs(cuts.matrix)
    weight = _DUAL_WEIGHT * (np.abs(cost).mean() or 1.0)
    primal_step = 1 / (weight * (sizes.sum(axis=0) + (1.0 if len(dense) else 0.5)))
    of_dense = np.full(len(dense), np.linalg.eigvalsh(dense @ dense.T).max(initial=0.0))
    dual_step = weight / np.maximum(np.r_[of_dense, sizes.sum(axis=1)], 1e-6)
    on_x, on_multipliers = (
        (sparse.diags_array(primal_step) @ form.matrix.T).tocsr(),
        sparse.diags_array(dual_step) @ form.matrix,
    )
    gain, allowed, least = primal_step * cost, dual_step * form.offset, np.where(form.rows_of("zero"), -np.inf, 0.0)
    start = np.r_[x, multipliers]
    now, reached = start.copy(), start.copy()
    (x, multipliers), (new_x, new_multipliers) = np.split(now, [len(x)]), np.split(reached, [len(x)])
    for count in range(2, _STEPS + 2):
        moved = x + gain - on_x @ multipliers
        np.minimum(np.maximum(moved, 0.0, out=moved), cuts.scaled.range, out=new_x)
        np.maximum(on_multipliers @ (2 * new_x - x) + multipliers - allowed, least, out=new_multipliers)
        now *= 1 / count - 1
        now += (2 - 2 / count) * reached
        now += start / count
    return [new_x, new_multipliers]
