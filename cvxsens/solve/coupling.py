"""How the rows of a conic form tie the weights together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cvxsens.arrays import Bools, Ints
from cvxsens.cvx.cones import ConicForm
from cvxsens.solve.constraints import Conic
from cvxsens.solve.methods.newton import SHORT


def one_form(conic: Sequence[Conic]) -> ConicForm:
    forms = [constraints.form for constraints in conic]
    return ConicForm.stacked(forms, max(form.matrix.shape[1] for form in forms))


class Groups(NamedTuple):
    """Labels for the rows of a conic form and for some of its variables, which are the same where cones tie them."""

    of_rows: Ints
    of_variables: Ints


def tied_groups(form: ConicForm, matrix: sparse.csr_array) -> Groups:
    """``matrix`` holds the form's columns for the variables through which two cones count as tied."""
    n_cones = len(form.first_rows)
    n_nodes = n_cones + matrix.shape[1]
    cone_of_entry = np.repeat(form.cone_of_row, np.diff(matrix.indptr))
    edges = (cone_of_entry, n_cones + matrix.indices)
    graph = sparse.coo_array((np.ones(len(cone_of_entry)), edges), shape=(n_nodes, n_nodes))
    _, labels = connected_components(graph, directed=False)
    return Groups(labels[form.cone_of_row], labels[n_cones:])


def on_few_totals(form: ConicForm, n: int) -> Bools:
    """The rows of those groups of cones, tied by auxiliary variables, that have far fewer totals than weights."""
    group_of_row = tied_groups(form, form.matrix[:, n:]).of_rows.astype(np.int64)
    on_weights = form.matrix[:, :n]
    weights_in_row = np.diff(on_weights.indptr)
    n_totals = np.bincount(group_of_row, weights_in_row > 0)
    pairs_of_group_and_weight = pd.unique(np.repeat(group_of_row, weights_in_row) * n + on_weights.indices)
    n_weights = np.bincount(pairs_of_group_and_weight // n, minlength=len(n_totals))
    has_few_totals = (n_weights > SHORT) & (2 * n_totals <= n_weights)
    return has_few_totals[group_of_row]


def on_totals(form: ConicForm, n: int) -> Bools:
    """The rows that see the weights only through totals: those `on_few_totals`, and linear sums of any length."""
    on_weights = form.matrix[:, :n]
    n_positive = (on_weights > 0).sum(axis=1)
    n_negative = (on_weights < 0).sum(axis=1)
    n_auxiliary = np.diff(form.matrix[:, n:].indptr)
    is_linear = form.rows_of("linear") | form.rows_of("zero")
    is_sum = is_linear & (n_auxiliary == 0) & (np.minimum(n_positive, n_negative) == 0)
    return on_few_totals(form, n) | is_sum | (n_positive + n_negative == 0)
