"""Split a program into the constraints that see the weights only through a few totals, and the rest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvxsens.arrays import Bools, is_rounding
from cvxsens.containers import consecutive
from cvxsens.cvx.cones import ConicForm
from cvxsens.models import scoped
from cvxsens.models.arms_program import ArmsProgram
from cvxsens.solve.constraints import Conic, ConicConstraints, Key, LinearConstraints
from cvxsens.solve.coupling import on_few_totals, one_form, tied_groups
from cvxsens.solve.links import LinkRows
from cvxsens.solve.methods.newton import WIDEST_BORDER
from cvxsens.solve.region import FeasibleRegion

TOTAL = "the weights' total"


@dataclass(frozen=True, eq=False)
class Split:
    totals: LinearConstraints
    """The constraints whose multipliers can be held out.

    The first are the rows of ``cones``, with their constants as both limits. Beside conic or lazy constraints, a fixed
    total of the weights comes last, and is also in the rest.
    """
    cones: ConicForm | None
    """The cones that some totals lie in. The form's own matrix is on the auxiliary variables alone."""
    rest: ArmsProgram
    """The program without those constraints."""

    @property
    def n_in_cones(self) -> int:
        return 0 if self.cones is None else len(self.cones.offset)

    @property
    def names(self) -> list[tuple[Key, int]]:
        """Each total's key, and how many with that key come before it."""
        earlier: Counter[Key] = Counter()
        names = []
        for key in self.totals.keys:
            names.append((key, earlier[key]))
            earlier[key] += 1
        return names

    @property
    def is_worth_holding_out(self) -> bool:
        """Whether it has a total that is neither the weights' own nor exempt."""
        terms = self.totals.terms
        is_constant = is_rounding(np.ptp(terms, axis=0), np.abs(terms).max(axis=0))
        varying = [key for key, is_fixed in zip(self.totals.keys, is_constant, strict=True) if not is_fixed]
        return any(not self.rest.is_exempt(key) for key in varying)

    @property
    def leaves_many_multipliers(self) -> bool:
        """Whether the rest has more than box constraints in any guise, one ball around the weights, or `Lipschitz`."""
        region = self.rest.region
        keys = [lazy.key for lazy in region.lazy]
        stated = [part for part in region.conic if not isinstance(part, LinkRows)]
        if stated and _ties_weights_together(one_form(stated), region.n):
            keys += [key for conic in stated for key in conic.keys if isinstance(key, scoped.Key)]
        sets = self.rest.sets
        has_many_balls = any(key.stratum and sets[key.number].ball for key in keys)
        return has_many_balls or not scoped.take_counts(sets[key.number] for key in keys)


def split(program: ArmsProgram, with_cones: bool = True) -> Split:
    """Without ``with_cones``, every conic constraint stays in the rest."""
    region = program.region
    dense = region.dense
    conic = list(region.conic)
    held_out = []
    cones = None
    if conic and with_cones and not region.is_linked_and_dense:
        form = one_form(conic)
        is_held_out = _rows_to_hold_out(form, region.n)
        if is_held_out.any():
            cones = form.take(is_held_out)
            held_out = [_totals_in(cones, conic, is_held_out, region)]
            cones = replace(cones, matrix=cones.matrix[:, region.n :])
            conic = _without_rows(conic, is_held_out)

    kept = []
    if not is_separable(replace(region, conic=conic)):
        is_kept = np.array([program.is_exempt(key) for key in dense.keys], bool)
        if conic and dense.keys:
            is_kept |= _normalises(dense, one_form(conic))
        total = _fixed_total(region)
        held_out += [dense.take(~is_kept), *total]
        kept = [dense.take(is_kept), *total] if is_kept.any() else total
    else:
        held_out.append(dense)
    totals = dense if held_out == [dense] else LinearConstraints.joined(held_out, region.batch, region.n)
    rest = replace(region, linear=kept, conic=conic, written={})
    return Split(totals, cones, replace(program, region=rest))


def is_separable(region: FeasibleRegion) -> bool:
    """Whether, but for its dense constraints, each observation's best weights follow from its own limits alone."""
    if not region.conic:
        return not region.lazy
    return region.is_linked_and_dense and region.unlimited_mask is None


def _fixed_total(region: FeasibleRegion) -> list[LinearConstraints]:
    """The equation for the weights' total, if the region fixes it."""
    if region.fixed_total is None:
        return []
    total = region.fixed_total[:, None]
    return [LinearConstraints.of([TOTAL], np.ones((region.n, 1)), total, total)]


def _totals_in(
    cones: ConicForm, conic: Sequence[Conic], is_held_out: Bools, region: FeasibleRegion
) -> LinearConstraints:
    """The weights' part in each row of some cones, under the key of the constraint that the row came from."""
    owners = np.repeat(np.arange(len(conic)), [len(constraints.form.offset) for constraints in conic])
    keys = [conic[owner].keys[0] for owner in owners[is_held_out]]
    terms = cones.matrix[:, : region.n].toarray().T / region.sample_weights[0, :, None]
    return LinearConstraints.of(keys, terms, cones.offset, cones.offset)


def _without_rows(conic: Sequence[Conic], is_dropped: Bools) -> list[Conic]:
    remaining: list[Conic] = []
    for constraints, rows in zip(conic, consecutive(len(part.form.offset) for part in conic), strict=True):
        is_left = ~is_dropped[rows]
        if is_left.all():
            remaining.append(constraints)
        elif is_left.any():
            remaining.append(ConicConstraints(constraints.keys, constraints.form.take(is_left)))
    return remaining


def _ties_weights_together(form: ConicForm, n: int) -> bool:
    """Whether the form is neither one ball around the ``n`` weights nor a limit on each alone."""
    is_one_ball = len(form.first_rows) == 1 and np.diff(form.matrix.indptr).max() == 1
    if is_one_ball:
        return False
    group_of_weights = tied_groups(form, form.matrix).of_variables[:n]
    return bool(np.bincount(group_of_weights).max() > 1)


def _rows_to_hold_out(form: ConicForm, n: int) -> Bools:
    is_chosen = on_few_totals(form, n)
    if is_chosen.sum() > 3 * WIDEST_BORDER:
        return np.zeros_like(is_chosen)
    return is_chosen


def _normalises(dense: LinearConstraints, form: ConicForm) -> Bools:
    """Which constraints are on the total of just those weights that the cones link, as in one stratum of a set.

    Such a set may say nothing of its weights' scale, so without that total its bounds would be far too wide.
    """
    group_of_weights = tied_groups(form, form.matrix).of_variables[: len(dense.terms)]
    is_linked = np.bincount(group_of_weights)[group_of_weights] > 1
    normalises = np.zeros(len(dense.keys), bool)
    for column, terms in enumerate(dense.terms.T):
        is_inside = terms != 0
        groups = np.unique(group_of_weights[is_inside & is_linked])
        if len(groups) == 1 and is_inside[group_of_weights == groups[0]].all():
            normalises[column] = is_rounding(np.ptp(terms[is_inside]), np.abs(terms).max())
    return normalises
