"""Guess which of very many lazy constraints will bind, with cheap first-order steps in place of exact solves.

The simplex method spends nearly all its time on cuts that do not last, and its steps slow with every cut that it holds.
Given nearly the right ones, it needs about one step for each. Nothing here bears on the answer: a poor guess only costs
time.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cvxsens.arrays import Bools, Floats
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
    if len(scaled.moving) < _FEW_WEIGHTS or not cuts.lazy or program.region.conic:
        return None
    cost = scaled.cost(scaled.gradient(program, sign))
    x = np.where(cost > 0, np.minimum(scaled.range, 2.0), 0.0)
    if cuts.separate(x) < _FEW_CUTS:
        return None

    of_dense: Floats = np.zeros(len(scaled.form.offset))
    of_cuts: Floats = np.zeros(len(cuts))
    was_idle = np.zeros(len(cuts), bool)
    probe = np.random.default_rng(0).random(len(x))
    for _ in range(_MOST_ROUNDS):
        x, multipliers = _advance(cuts, cost, x, np.concatenate([of_dense, of_cuts]))
        of_dense, of_cuts = np.split(multipliers, [len(of_dense)])
        cost = scaled.cost(scaled.gradient(program, sign, x))
        is_idle = of_cuts == 0
        n_added = cuts.separate(x, repeats=True)
        violation = np.max(cuts.matrix @ x - cuts.limits, initial=0.0)

        kept = _is_first_copy(cuts, probe)
        kept[: len(is_idle)] &= ~(is_idle & was_idle)
        cuts.keep(kept)
        of_cuts = np.pad(of_cuts, (0, n_added))[kept]
        was_idle = np.pad(is_idle, (0, n_added))[kept]
        if violation < _NEAR_ENOUGH or not len(cuts):
            break
    cuts.keep(~was_idle)
    return x


def _is_first_copy(cuts: Cuts, probe: Floats) -> Bools:
    """First-order steps never meet a cut exactly, so it is found again. Its copies agree at a random point."""
    fingerprints = np.round(cuts.matrix @ probe + cuts.limits, 12)
    _, first_places = np.unique(fingerprints, return_index=True)
    is_first = np.zeros(len(cuts), bool)
    is_first[first_places] = True
    return is_first


def _step_sizes(cuts: Cuts, cost: Floats) -> tuple[Floats, Floats]:
    """Pock and Chambolle's diagonal step sizes, for the weights and for the multipliers.

    The dense constraints count as one block, by its spectral norm.
    """
    dense = cuts.scaled.form.matrix.toarray()
    magnitudes = abs(cuts.matrix)
    dual_weight = _DUAL_WEIGHT * (np.abs(cost).mean() or 1.0)
    column_sizes = magnitudes.sum(axis=0) + (1.0 if len(dense) else 0.5)
    squared_norm = np.linalg.eigvalsh(dense @ dense.T).max(initial=0.0)
    row_sizes = np.concatenate([np.full(len(dense), squared_norm), magnitudes.sum(axis=1)])
    return 1 / (dual_weight * column_sizes), dual_weight / np.maximum(row_sizes, 1e-6)


def _advance(cuts: Cuts, cost: Floats, x: Floats, multipliers: Floats) -> tuple[Floats, Floats]:
    """Take primal-dual hybrid gradient steps, each reflected and then drawn towards the start (Halpern's iteration)."""
    form = cuts.form
    primal_step, dual_step = _step_sizes(cuts, cost)
    primal_matrix = (sparse.diags_array(primal_step) @ form.matrix.T).tocsr()
    dual_matrix = sparse.diags_array(dual_step) @ form.matrix
    ascent = primal_step * cost
    limits = dual_step * form.offset
    least_multipliers = np.where(form.rows_of("zero"), -np.inf, 0.0)

    start = np.concatenate([x, multipliers])
    current = start.copy()
    stepped = start.copy()
    # These are views, so that one operation in place moves both the weights and the multipliers.
    x, multipliers = np.split(current, [len(x)])
    new_x, new_multipliers = np.split(stepped, [len(x)])
    for count in range(2, _STEPS + 2):
        moved = x + ascent - primal_matrix @ multipliers
        np.maximum(moved, 0.0, out=moved)
        np.minimum(moved, cuts.scaled.range, out=new_x)
        raised = dual_matrix @ (2 * new_x - x) + multipliers - limits
        np.maximum(raised, least_multipliers, out=new_multipliers)
        # The reflection 2 * stepped - current, averaged with the start, which has the weight 1 / count.
        current *= 1 / count - 1
        current += (2 - 2 / count) * stepped
        current += start / count
    return new_x, new_multipliers
