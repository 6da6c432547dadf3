"""Split a program into the constraints that see the weights only through a few totals, and the rest."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cvxsens.arrays import Bools, Ints, is_rounding
from cvxsens.cvx.cones import ConicForm
from cvxsens.models.building import ArmsProgram
from cvxsens.models.scoped import take_counts
from cvxsens.solve.constraints import ConicConstraints, Key, LinearConstraints
from cvxsens.solve.methods.newton import SHORT, WIDEST_BORDER

TOTAL = "the weights' total"


class Split(NamedTuple):
    """``totals`` has the constraints whose multipliers can be held out, and ``rest`` is the program without them.

    The first columns of ``totals`` are the rows of ``cones``, with their constants as both limits. That form's own
    matrix is on the auxiliary variables alone. Beside conic or lazy constraints, a fixed total is in both parts, and
    comes last.
    """

    totals: LinearConstraints
    cones: ConicForm | None
    rest: ArmsProgram

    @property
    def names(self) -> list[tuple[Key, int]]:
        """Each total's key, and how many with that key come before it."""
        earlier = defaultdict[Key, Iterator[int]](itertools.count)
        return [(key, next(earlier[key])) for key in self.totals.keys]

    @property
    def is_worth_holding_out(self) -> bool:
        """Whether it has a total that is neither the weights' own nor exempt."""
        terms, keys = self.totals.terms, self.totals.keys
        varies = ~is_rounding(np.ptp(terms, axis=0), np.abs(terms).max(axis=0))
        return any(own and not self.rest.is_exempt(key) for own, key in zip(varies, keys, strict=True))

    @property
    def leaves_many_multipliers(self) -> bool:
        """Whether the rest has more than box constraints in any guise, one ball around the weights, or `Lipschitz`."""
        rest, keys = self.rest, [each.key for each in self.rest.region.lazy]
        if rest.region.conic:
            form = _stacked(rest.region.conic)
            is_ball = len(form.first_rows) == np.diff(form.matrix.indptr).max() == 1
            if not is_ball and np.bincount(_groups(form, form.matrix)[1][: rest.region.n]).max() > 1:
                keys += [key for each in rest.region.conic for key in each.keys if hasattr(key, "number")]
        is_split = any(key.stratum and rest.sets[key.number].ball for key in keys)
        return is_split or not take_counts(rest.sets[key.number] for key in keys)


def split(program: ArmsProgram, with_cones: bool = True) -> Split:
    dense, n, conic, cones, held = program.region.dense, program.region.n, list(program.region.conic), None, []
    kept = np.array([program.is_exempt(key) for key in dense.keys], bool)
    if conic:
        form = _stacked(conic)
        owners = np.repeat(np.arange(len(conic)), [len(each.form.offset) for each in conic])
        if with_cones and (chosen := _on_few_totals(form, n)).any():
            own, keys = form.take(chosen), [conic[owner].keys[0] for owner in owners[chosen]]
            terms = own.matrix[:, :n].toarray().T / program.region.sample_weights[0, :, None]
            held, cones = (
                [LinearConstraints.of(keys, terms, own.offset, own.offset)],
                replace(own, matrix=own.matrix[:, n:]),
            )
            parts = [(each, ~chosen[owners == place]) for place, each in enumerate(conic)]
            conic = [ConicConstraints(each.keys, each.form.take(left)) for each, left in parts if left.any()]
            form = form.take(~chosen)
        if conic and dense.keys:
            kept |= _normalises(dense, form)
    if not (conic or program.region.lazy):
        totals = LinearConstraints.joined([*held, dense], program.region.batch, n) if held else dense
        return Split(totals, cones, replace(program, region=replace(program.region, linear=(), conic=(), written={})))
    fixed = [] if program.region.fixed_total is None else [program.region.fixed_total[:, None]]
    total = [LinearConstraints.of([TOTAL], np.ones((n, 1)), each, each) for each in fixed]
    linear = [dense.take(kept), *total] if kept.any() else total
    rest = replace(program, region=replace(program.region, linear=linear, conic=conic, written={}))
    return Split(LinearConstraints.joined([*held, dense.take(~kept), *total], program.region.batch, n), cones, rest)


def _stacked(conic: Sequence[ConicConstraints]) -> ConicForm:
    return ConicForm.stacked([each.form for each in conic], max(each.form.matrix.shape[1] for each in conic))


def _groups(form: ConicForm, matrix: Any) -> tuple[Ints, Ints]:
    """Labels for the form's rows and for the columns of ``matrix``, which are the same where a cone links them."""
    n_cones, rows = len(form.first_rows), np.repeat(form.cone_of_row, np.diff(matrix.indptr))
    edges = (np.ones(len(rows)), (rows, n_cones + matrix.indices))
    labels = connected_components(sparse.coo_array(edges, shape=(n_cones + matrix.shape[1],) * 2), directed=False)[1]
    return labels[form.cone_of_row], labels[n_cones:]


def _on_few_totals(form: ConicForm, n: int) -> Bools:
    """The rows of those groups of cones, linked by auxiliary variables, that have far fewer totals than weights."""
    labels, weights = _groups(form, form.matrix[:, n:])[0].astype(np.int64), form.matrix[:, :n]
    lengths = np.diff(weights.indptr)
    n_totals = np.bincount(labels, lengths > 0)
    pairs = pd.unique(np.repeat(labels, lengths) * n + weights.indices)
    n_weights = np.bincount(pairs // n, minlength=len(n_totals))
    chosen = ((n_weights > SHORT) & (2 * n_totals <= n_weights))[labels]
    return chosen & (chosen.sum() <= 3 * WIDEST_BORDER)


def _normalises(dense: LinearConstraints, form: ConicForm) -> Bools:
    """Which constraints are on the total of just those weights that the cones link, as in one stratum of a set.

    Such a set may say nothing of its weights' scale, so without that total its bounds would be far too wide.
    """
    labels = _groups(form, form.matrix)[1][: len(dense.terms)]
    is_linked, found = np.bincount(labels)[labels] > 1, []
    for terms in dense.terms.T:
        inside = terms != 0
        own = np.unique(labels[inside & is_linked])
        is_whole_group = len(own) == 1 and inside[labels == own[0]].all()
        found.append(is_whole_group and is_rounding(np.ptp(terms[inside]), np.abs(terms).max()))
    return np.array(found, bool)
