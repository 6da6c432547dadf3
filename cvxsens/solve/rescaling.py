"""Choose the sizes of a conic form's auxiliary variables, and make the rows within each cone alike.

Solvers equilibrate rows and columns, but cannot see inside a cone. cvxpy writes ``sum_squares(w) <= 30000`` as
``norm(1 - t, 2 w) <= 1 + t`` with ``t`` near 30000, so the answer lies in the last digits of a difference. That cone is
``1 * t >= w @ w``, and scaling its two factors in opposite ways maps it onto itself. Power and exponential cones have
such maps too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.cvx.cones import ConicForm

MOST_ROUNDS = 40
_SQUEEZED = 1e-14
"""A square with a budget of nothing, as at a radius of 0, has to be solved to twice the digits."""


@dataclass(frozen=True, eq=False)
class _Heads:
    """The first row of each cone that has a map onto itself, by its kind."""

    rotated: Ints
    power: Ints
    exponential: Ints
    powers: Floats
    """The exponent of each power cone."""

    @classmethod
    def of(cls, form: ConicForm) -> _Heads:
        return cls(
            rotated=_rotated(form.matrix, _first_rows(form, "second-order")),
            power=_first_rows(form, "power"),
            exponential=_first_rows(form, "exponential"),
            powers=np.array([power for cones in form.cones for power in cones.powers]),
        )


def evened_out(form: ConicForm, typical: Floats, seen: Floats | float) -> tuple[Floats, list[sparse.csr_array]]:
    """The auxiliary variables' sizes, and matrices to apply to the rows in turn, which map each cone onto itself.

    ``typical`` has the weights' sizes. ``seen`` holds values that the auxiliary variables have taken.
    """
    heads = _Heads.of(form)
    maps = []
    if len(heads.rotated):
        to_factors = _to_factors(heads.rotated, n_rows=len(form.offset))
        form = ConicForm(to_factors @ form.matrix, to_factors @ form.offset, form.cones)
        maps.append(to_factors)
    sizes: Floats = np.zeros(0)
    if form.matrix.shape[1] > len(typical):
        sizes = np.maximum(_SizeGuesser(form, typical, heads).guess(), np.abs(seen))
    if len(heads.rotated) or len(heads.power) or len(heads.exponential):
        balancing = _balancing(heads, _row_sizes(form, typical, sizes))
        if balancing is not None:
            maps.append(balancing)
    return sizes, maps


def _first_rows(form: ConicForm, kind: str) -> Ints:
    """The first row of each cone of this kind that has at least three."""
    first_rows = [np.zeros(0, int)]
    for cones, rows in form.parts:
        if cones.kind == kind and cones.size > 2:
            first_rows.append(np.arange(rows.start, rows.stop, cones.size))
    return np.concatenate(first_rows)


def _rotated(matrix: sparse.csr_array, heads: Ints) -> Ints:
    """The second-order cones that stand for a product: the sum and difference of their first two rows are simpler."""
    heads = heads[_row_lengths(matrix)[heads] > 0]
    if not len(heads):
        return heads
    first = matrix[heads]
    second = matrix[heads + 1]
    as_factors = _row_lengths(first + second) + _row_lengths(first - second)
    as_stated = _row_lengths(first) + _row_lengths(second)
    return heads[as_factors < as_stated]


def _row_lengths(matrix: sparse.csr_array) -> Ints:
    return np.diff(matrix.indptr)


def _row_sizes(form: ConicForm, typical: Floats, auxiliary_sizes: Floats) -> Floats:
    return np.abs(form.offset) + abs(form.matrix) @ np.concatenate([typical, auxiliary_sizes])


def _to_factors(rotated: Ints, n_rows: int) -> sparse.csr_array:
    """Replace the first two rows of each rotated cone by their sum and their difference."""
    signs = np.ones(n_rows)
    signs[rotated + 1] = -1
    ones = np.ones(len(rotated))
    return _mixing(signs, rotated, above=ones, below=ones)


def _balancing(heads: _Heads, row_sizes: Floats) -> sparse.csr_array | None:
    """The map that gives two rows of each cone the same size, and undoes `_to_factors`. None if it changes nothing."""
    row_sizes = np.where(row_sizes > 0, row_sizes, 1.0)
    diagonal = np.ones(len(row_sizes))

    factor = np.sqrt(row_sizes[heads.rotated + 1] / row_sizes[heads.rotated])
    diagonal[heads.rotated] = factor / 2
    diagonal[heads.rotated + 1] = -0.5 / factor

    ratio = row_sizes[heads.power + 1] / row_sizes[heads.power]
    diagonal[heads.power] = ratio ** (1 - heads.powers)
    diagonal[heads.power + 1] = ratio**-heads.powers

    log_ratio = np.log(row_sizes[heads.exponential + 1] / row_sizes[heads.exponential + 2])
    log_ratio[np.abs(log_ratio) < 5] = 0.0  # The map also fills in the matrix, which a mild imbalance is not worth.
    diagonal[heads.exponential + 2] = np.exp(log_ratio)

    if np.all(diagonal == 1):
        return None
    return _mixing(
        diagonal,
        np.concatenate([heads.rotated, heads.exponential]),
        above=np.concatenate([0.5 / factor, log_ratio]),
        below=np.concatenate([factor / 2, np.zeros(len(log_ratio))]),
    )


def _mixing(diagonal: Floats, heads: Ints, above: Floats, below: Floats) -> sparse.csr_array:
    """A diagonal matrix that also mixes each of these rows with the next, by entries above and below the diagonal."""
    size = len(diagonal)
    rows = np.concatenate([np.arange(size), heads, heads + 1])
    columns = np.concatenate([np.arange(size), heads + 1, heads])
    entries = np.concatenate([diagonal, above, below])
    return sparse.csr_array((entries, (rows, columns)), shape=(size, size))


class _SizeGuesser:
    """Guesses each auxiliary variable's size from the terms that it bounds, and from any budget that bounds it.

    A *budget* is a linear constraint that limits the variable from above. A *product* is a rotated or a power cone,
    ``first**power * second**(1 - power) >= norm(rest)``, whose first two rows are its factors. Each round sizes the
    variables whose neighbours have a size by then.
    """

    def __init__(self, form: ConicForm, typical: Floats, heads: _Heads) -> None:
        matrix = form.matrix
        n = len(typical)
        self._n_rows = len(form.offset)
        self._n_auxiliary = matrix.shape[1] - n
        self._cone_of_row = form.cone_of_row
        self._other_terms = _row_sizes(form, typical, np.zeros(self._n_auxiliary))

        self._exponentials = heads.exponential
        self._products = np.concatenate([heads.rotated, heads.power])
        self._powers = np.concatenate([np.full(len(heads.rotated), 0.5), heads.powers])
        self._is_factor = np.zeros(self._n_rows, bool)
        self._is_factor[self._products] = True
        self._is_factor[self._products + 1] = True
        self._in_product = self._norm_of_cone(self._is_factor.astype(float)) > 0

        # The arrays below have an element for each entry of the matrix that lies on an auxiliary variable.
        is_auxiliary = (matrix.indices >= n) & (matrix.data != 0)
        entries = matrix.data[is_auxiliary]
        self._rows = np.repeat(np.arange(self._n_rows), _row_lengths(matrix))[is_auxiliary]
        self._columns = matrix.indices[is_auxiliary] - n
        self._magnitudes = np.abs(entries)
        self._is_budget = form.rows_of("linear")[self._rows] & (entries > 0)
        can_be_loosened = self._row_totals(entries < 0) > 0
        self._is_firm_budget = self._is_budget & ~can_be_loosened[self._rows]

    def guess(self) -> Floats:
        sizes = np.zeros(self._n_auxiliary)
        for _ in range(MOST_ROUNDS):
            is_unsized = sizes[self._columns] == 0
            if not is_unsized.any():
                break
            row_sizes = self._other_terms + self._row_totals(self._magnitudes * sizes[self._columns])
            new_sizes = self._next_sizes(row_sizes, is_unsized)
            if not new_sizes.any():
                break
            new_sizes[self._squeezed(row_sizes, is_unsized)] *= _SQUEEZED
            sizes += new_sizes
        return np.where(sizes > 0, sizes, 1.0)

    def _next_sizes(self, row_sizes: Floats, is_unsized: Bools) -> Floats:
        """The best kind of guess that sizes any variable, with zeros for the variables that it leaves open.

        A power is a tower of cones. Its sizes must climb it one by one, so a poorer guess waits for its turn.
        """
        unsized_coefficients = np.maximum(self._row_totals(self._magnitudes * is_unsized), 1e-300)

        def sizes_to_reach(targets: Floats, chosen: Bools, extreme: np.ufunc, initial: float) -> Floats:
            """For each variable, the extreme size at which the row of one of its chosen entries reaches its target."""
            rows = self._rows[chosen]
            sizes = np.full(self._n_auxiliary, initial)
            extreme.at(sizes, self._columns[chosen], targets[rows] / unsized_coefficients[rows])
            return sizes

        is_bounding = is_unsized & ~self._is_budget
        is_sized_budget = is_unsized & self._is_budget & (row_sizes[self._rows] > 0)
        needed = sizes_to_reach(self._implied_row_sizes(row_sizes), is_bounding, np.maximum, 0.0)
        allowed = sizes_to_reach(row_sizes, is_sized_budget, np.minimum, np.inf)
        within_budget = np.minimum(needed, allowed)
        if within_budget.any():
            return within_budget
        whole_budget = np.where(allowed < np.inf, allowed, 0.0)
        if whole_budget.any():
            return whole_budget
        return sizes_to_reach(self._norm_of_cone(row_sizes), is_bounding, np.maximum, 0.0)

    def _implied_row_sizes(self, row_sizes: Floats) -> Floats:
        """How large each row must be for its cone to hold, given the sizes of the others."""
        implied = self._norm_of_cone(row_sizes)
        if len(self._products):
            implied = np.where(self._in_product, self._implied_by_product(row_sizes), implied)
        # The first row of an exponential cone is the second times a logarithm, however large the third is.
        second = row_sizes[self._exponentials + 1]
        third = row_sizes[self._exponentials + 2]
        log_ratio = np.log(np.maximum(third, 1e-300)) - np.log(np.maximum(second, 1e-300))
        implied[self._exponentials] = np.where(third > 1e-300, second * (1 + np.abs(log_ratio)), 0.0)
        return implied

    def _implied_by_product(self, row_sizes: Floats) -> Floats:
        """Each row's size as the other two parts of its product imply it; zero if one of them is unknown."""
        heads = self._products
        powers = self._powers
        cone_of_row = self._cone_of_row
        first = row_sizes[heads] ** powers
        second = row_sizes[heads + 1] ** (1 - powers)
        rest = self._norm_of_cone(np.where(self._is_factor, 0.0, row_sizes))[heads]
        product_of_cone = np.zeros(cone_of_row[-1] + 1)
        product_of_cone[cone_of_row[heads]] = first * second
        implied = product_of_cone[cone_of_row]
        with np.errstate(all="ignore"):
            implied[heads] = (rest / second) ** (1 / powers)
            implied[heads + 1] = (rest / first) ** (1 / (1 - powers))
        return np.where((implied > 1e-100) & (implied < 1e100), implied, 0.0)

    def _squeezed(self, row_sizes: Floats, is_unsized: Bools) -> Ints:
        """The unsized variables that are a factor of a product, and have a budget of zero."""
        without_budget = self._columns[self._is_firm_budget & (row_sizes[self._rows] == 0)]
        factors = self._columns[self._is_factor[self._rows] & is_unsized]
        return np.intersect1d(without_budget, factors)

    def _row_totals(self, by_entry: Floats | Bools) -> Floats:
        return np.bincount(self._rows, by_entry, self._n_rows).astype(float, copy=False)

    def _norm_of_cone(self, by_row: Floats) -> Floats:
        """For each row, the norm of these values over its cone."""
        return np.sqrt(np.bincount(self._cone_of_row, by_row**2))[self._cone_of_row]
