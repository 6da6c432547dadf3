"""Well-conditioned coordinates for auxiliary variables that are the coefficients of a regression.

A user's auxiliary variables may be the coefficients of a fit on terms such as the powers of a year. The optimum then
lies far along a direction that looks flat, where no solver goes and no certificate looks. So the columns of each fit
are made orthonormal.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cvxsens.arrays import Floats, Ints, orthonormaliser
from cvxsens.solve.methods.newton import SHORT, WIDEST_BORDER

_MOST_TERMS = 64
"""A constraint on more of the auxiliary variables than this is taken for a total, and not for a fitted value."""
_EXACTLY_COLLINEAR = 1e-14


def shared_basis(matrix: sparse.csr_array, typical: Floats, n_written: int) -> sparse.csr_array | None:
    """The matrix that takes the new coordinates to the stated ones, or None if no constraint looks like a fit.

    The columns of ``matrix`` are the weights, whose sizes are ``typical``, then the user's auxiliary variables, which
    end at ``n_written``, and then any that cvxpy added.
    """
    n = len(typical)
    width = matrix.shape[1]
    is_on_written = (matrix.indices >= n) & (matrix.indices < n_written)
    count_before_entry = np.concatenate([[0], np.cumsum(is_on_written)])
    terms_in_row = np.diff(count_before_entry[matrix.indptr])
    is_fitted_value = (terms_in_row > 1) & (terms_in_row <= _MOST_TERMS)
    if not is_fitted_value.any():
        return None
    fit_of_column = _fit_of_each_column(matrix[is_fitted_value][:, n:n_written])
    is_coefficient = np.bincount(fit_of_column)[fit_of_column] > 1

    # Each row is measured against its other terms, since the coefficients' own sizes are what is unknown.
    sizes = np.concatenate([typical, np.ones(width - n)])
    sizes[n:n_written][is_coefficient] = 0.0
    design = _in_units_of_rows(matrix, sizes)

    # A fit whose terms are all 1 or -1 is well scaled already.
    unscaled_columns = matrix.indices[is_on_written & (np.abs(matrix.data) != 1)]
    basis = sparse.eye_array(width, format="lil")
    for fit in np.unique(fit_of_column[unscaled_columns - n]):
        columns = n + np.flatnonzero(fit_of_column == fit)
        if 1 < len(columns) <= WIDEST_BORDER:
            basis[np.ix_(columns, columns)] = _orthonormal_coordinates(design[:, columns])
    return basis.tocsr()


def _fit_of_each_column(terms: sparse.csr_array) -> Ints:
    """Two columns are in one fit if they share most of their rows, or share some rows and both have many."""
    is_present = (terms != 0).astype(float)
    shared_rows = sparse.coo_array(is_present.T @ is_present)
    n_rows = shared_rows.diagonal()
    fewer = np.minimum(n_rows[shared_rows.row], n_rows[shared_rows.col])
    more = np.maximum(n_rows[shared_rows.row], n_rows[shared_rows.col])
    is_linked = (shared_rows.data > np.maximum(more / 2, 1)) | (fewer > SHORT)
    shared_rows.data[~is_linked] = 0.0
    _, labels = connected_components(shared_rows > 0)
    return labels


def _in_units_of_rows(matrix: sparse.csr_array, sizes: Floats) -> sparse.csc_array:
    """Each row divided by the size of its terms, for variables of these sizes. Rows of no size are left out."""
    units = abs(matrix) @ sizes
    has_size = units > 0
    return sparse.csc_array(matrix[has_size] / units[has_size, None])


def _orthonormal_coordinates(terms: sparse.csc_array) -> Floats:
    if not terms.nnz:
        return np.eye(terms.shape[1])
    occupied_rows = np.unique(terms.indices)
    spanning, dependent, _ = orthonormaliser(terms[occupied_rows].toarray(), _EXACTLY_COLLINEAR)
    return np.hstack([spanning, dependent])
