"""Read a cvxpy expression as arrays, by walking its tree. That takes a small fraction of the time of a compile."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.atom import Atom
from scipy import sparse

from cvxsens.arrays import Floats, Ints, is_rounding
from cvxsens.cvx.trees import (
    REARRANGEMENTS,
    STACKS,
    Matrix,
    dense,
    is_constant,
    positions,
    reduced_positions,
    size_of_terms,
    stored_entries,
)
from cvxsens.cvx.variables import Variables

MOST_DENSE_ROWS = 256
"""Beyond this many rows, sparse algebra is the better tool unless the matrix itself is dense."""

_LEAST_DENSITY = 0.1
"""A matrix is dense if it would fill this share of its rows on all the variables. The number is a heuristic."""

MOST_COPIES = 8
"""A total that is broadcast to more entries than this gets an auxiliary variable. The number is a heuristic."""

_MOST_REMEMBERED = 10_000
"""A form with more coefficients than this is not kept for other constraints to share."""

_IDENTITIES = (Promote, cp.broadcast_to, cp.conj, cp.real, nonneg_wrap, nonpos_wrap)
"""These atoms do nothing to a real argument but broadcast it."""


class UnreadableError(Exception):
    """The expression is left to cvxpy's compiler."""


class Form(NamedTuple):
    """An expression's entries, flat and in C order: ``constant + (coefficients * source[places]).sum(axis=0)``.

    ``places`` and ``coefficients`` have a row for each term and a column for each entry. The source is the vector of
    variables, followed by the dense linear combinations of them that the `Reader` keeps. So a diagonal matrix is one
    term, and ``w - mean(w)`` is two.

    A form may have one nonlinear part, its ``atom``. A place below 0 stands for the atom's entry at ``~place``.
    ``magnitude`` is the size of the terms that were added up to give the constant.
    """

    constant: Floats
    magnitude: Floats
    places: Ints
    coefficients: Floats
    atom: Atom | None = None

    @classmethod
    def picking(cls, places: Ints, atom: Atom | None = None) -> Form:
        """The form ``source[places]``."""
        size = len(places)
        return cls(np.zeros(size), np.zeros(size), places[None], np.ones((1, size)), atom)

    @classmethod
    def concatenated(cls, forms: list[Form]) -> Form:
        """The entries of some affine forms, one form after another. Those with fewer terms get terms that are 0."""
        n_terms = max(form.n_terms for form in forms)

        def padded(terms: np.ndarray) -> np.ndarray:
            return np.pad(terms, [(0, n_terms - len(terms)), (0, 0)])

        constant = np.hstack([form.constant for form in forms])
        magnitude = np.hstack([form.magnitude for form in forms])
        places = np.hstack([padded(form.places) for form in forms])
        coefficients = np.hstack([padded(form.coefficients) for form in forms])
        return cls(constant, magnitude, places, coefficients)

    @property
    def size(self) -> int:
        return len(self.constant)

    @property
    def n_terms(self) -> int:
        return len(self.places)

    def take(self, entries: Ints) -> Form:
        places = self.places.take(entries, axis=1)
        coefficients = self.coefficients.take(entries, axis=1)
        return Form(self.constant.take(entries), self.magnitude.take(entries), places, coefficients, self.atom)

    def times(self, factor: Floats | float) -> Form:
        magnitude = self.magnitude * np.abs(factor)
        return Form(self.constant * factor, magnitude, self.places, self.coefficients * factor, self.atom)

    def plus(self, other: Form) -> Form:
        if self.atom is not None and other.atom is not None:
            raise UnreadableError
        atom = other.atom if self.atom is None else self.atom
        places = np.concatenate([self.places, other.places])
        coefficients = np.concatenate([self.coefficients, other.coefficients])
        return Form(self.constant + other.constant, self.magnitude + other.magnitude, places, coefficients, atom)

    def sum_of_blocks(self, size: int) -> Form:
        """Cut the entries into consecutive blocks of this size, and add up the blocks."""
        constant = self.constant.reshape(-1, size).sum(axis=0)
        magnitude = self.magnitude.reshape(-1, size).sum(axis=0)
        places = self.places.reshape(-1, size)
        coefficients = self.coefficients.reshape(-1, size)
        return Form(constant, magnitude, places, coefficients, self.atom)

    def split(self) -> tuple[Form, Ints, Floats]:
        """The affine part; and for the terms in the atom, their positions in it and their coefficients."""
        in_atom = self.places[:, 0] < 0
        affine = Form(self.constant, self.magnitude, self.places[~in_atom], self.coefficients[~in_atom])
        return affine, ~self.places[in_atom], self.coefficients[in_atom]

    def triplets(self) -> tuple[Ints, Ints, Floats]:
        """The entry, place and value of each coefficient that is not zero, in order of the entries."""
        entries: Ints = np.repeat(np.arange(self.size), self.n_terms)
        places = self.places.T.ravel()
        values = self.coefficients.T.ravel()
        if self._repeats_a_place():
            entries, places, values = _sum_duplicates(entries, places, values)
        if values.all():
            return entries, places, values
        is_nonzero = values != 0
        return entries[is_nonzero], places[is_nonzero], values[is_nonzero]

    def _repeats_a_place(self) -> bool:
        places = self.places
        if self.n_terms > 2:
            places = np.sort(places, axis=0)
        return bool((places[1:] == places[:-1]).any())


def _sum_duplicates(entries: Ints, places: Ints, values: Floats) -> tuple[Ints, Ints, Floats]:
    """Add up the values that share an entry and a place. A sum that is only rounding error becomes 0."""
    cells = entries * (places.max() + 1) + places
    _, first, codes = np.unique(cells, return_index=True, return_inverse=True)
    sums = np.bincount(codes, values)
    sizes = np.bincount(codes, np.abs(values))
    merged: Floats = np.where(is_rounding(sums, sizes), 0.0, sums)
    return entries[first], places[first], merged


class Reader:
    """Turns expressions into forms, and keeps the dense linear combinations of the variables that those refer to.

    Constraints often share parts. So their readers share ``known``, the forms of small expressions that have been read.
    """

    def __init__(self, variables: Variables, known: dict[int, Form]) -> None:
        self.variables = variables
        self.width = variables.width
        self._known = known
        self._dense_blocks: list[Floats] = []

    def read(self, expression: cp.Expression, shape: tuple[int, ...] | None = None) -> Form:
        """The form of an expression, broadcast to ``shape`` if one is given."""
        if shape is None:
            shape = expression.shape
        self.require_small(math.prod(shape))
        if is_constant(expression):
            return _constant_form(expression, shape)
        if _is_vector_in_square(expression.shape, shape):
            raise UnreadableError  # Most likely a vector was set against a column by accident.
        form = self._known.get(id(expression))
        if form is None:
            form = self._read_node(expression)
        if not self._dense_blocks and form.places.size <= _MOST_REMEMBERED:
            self._known[id(expression)] = form
        if expression.shape == shape:
            return form
        entries = np.broadcast_to(positions(expression.shape), shape)
        return self._take(form, entries.ravel())

    def require_small(self, size: int) -> None:
        if not 0 < size <= MOST_DENSE_ROWS * self.width:
            raise UnreadableError

    def matrix(self, form: Form) -> Matrix:
        """An affine form's coefficients on the variables: dense if it holds a dense combination, or else sparse."""
        if form.atom is not None:
            raise UnreadableError
        if form.places.max(initial=0) < self.width:
            entries, columns, values = form.triplets()
            row_starts = np.searchsorted(entries, np.arange(form.size + 1))
            return sparse.csr_array((values, columns, row_starts), shape=(form.size, self.width))
        dense_rows = self._dense_rows()
        most_entries = np.clip(MOST_DENSE_ROWS, len(dense_rows), MOST_COPIES * len(dense_rows))
        if form.size > most_entries:
            raise UnreadableError
        if form.n_terms == 1 and form.places.min() >= self.width:  # Nothing can cancel.
            chosen = form.places[0] - self.width
            return dense_rows[chosen] * form.coefficients.T
        return self._dense_product(np.eye(form.size), form)

    def value(self, form: Form, point: Floats) -> Floats:
        """The entries of an affine form at a point."""
        source = np.concatenate([point, self._dense_rows() @ point])
        terms = form.coefficients * source[form.places]
        return form.constant + terms.sum(axis=0)

    def _dense_rows(self) -> Floats:
        """The dense combinations so far, as a matrix with a column for each variable."""
        if len(self._dense_blocks) == 1:
            return self._dense_blocks[0]
        no_rows = np.zeros((0, self.width))
        return np.vstack([no_rows, *self._dense_blocks])

    def _read_node(self, node: cp.Expression) -> Form:
        kind = type(node)
        if kind is cp.Variable and node.id in self.variables.columns:
            columns = self.variables.columns[node.id]
            return Form.picking(np.arange(columns.start, columns.stop))
        if not isinstance(node, Atom):
            raise UnreadableError
        if kind is AddExpression:
            summands = [self.read(argument, node.shape) for argument in node.args]
            return functools.reduce(Form.plus, summands)
        if kind is NegExpression:
            return self.read(node.args[0]).times(-1.0)
        if kind is cp.multiply:
            return self._read_entrywise_product(node)
        if kind is DivExpression:
            return self._read_quotient(node)
        if kind in _IDENTITIES:
            return self.read(node.args[0], node.shape)
        if kind in REARRANGEMENTS:
            return self._read_rearrangement(node)
        if kind in STACKS:
            return self._read_stack(node)
        if kind is Sum:
            return self._read_sum(node)
        if kind is MulExpression:
            return self._read_matrix_product(node)
        # Any other atom stays as it is. The source ~i, which is -i - 1, stands for its entry i.
        return Form.picking(~np.arange(node.size), atom=node)

    def _read_entrywise_product(self, node: Atom) -> Form:
        if is_constant(node.args[0]):
            fixed, varying = node.args
        else:
            varying, fixed = node.args
        factor = _flat(_constant_value(fixed), node.shape)
        return self.read(varying, node.shape).times(factor)

    def _read_quotient(self, node: Atom) -> Form:
        numerator, denominator = node.args
        divisor = _flat(_constant_value(denominator), node.shape)
        return self.read(numerator, node.shape).times(1 / divisor)

    def _read_rearrangement(self, node: Atom) -> Form:
        """The atom is applied to the positions of its argument's entries, which shows where it puts them."""
        argument = node.args[0]
        form = self.read(argument)
        order = node.numeric([positions(argument.shape)])
        return self._take(form, np.ravel(order).astype(int))

    def _read_stack(self, node: Atom) -> Form:
        forms = [self.read(argument) for argument in node.args]
        if any(form.atom is not None for form in forms):
            raise UnreadableError
        numbered = []
        start = 0
        for argument in node.args:
            numbered.append(start + positions(argument.shape))
            start += argument.size
        order = np.ravel(node.numeric(numbered)).astype(int)
        return Form.concatenated(forms).take(order)

    def _read_sum(self, node: Atom) -> Form:
        """A sum is a product with a matrix of zeros and ones."""
        groups = reduced_positions(node)
        n_groups, group_size = groups.shape
        if n_groups == 1:
            adder = np.ones(groups.shape)
        else:
            row_starts = group_size * np.arange(n_groups + 1)
            adder = sparse.csr_array((np.ones(groups.size), groups.ravel(), row_starts))
        return self._multiply(adder, node.args[0])

    def _read_matrix_product(self, node: Atom) -> Form:
        left, right = node.args
        if left.ndim not in (1, 2) or right.ndim not in (1, 2):
            raise UnreadableError
        is_fixed_on_left = is_constant(left)
        if is_fixed_on_left:
            matrix = _constant_value(left)
            varying = right
        else:
            matrix = _constant_value(right).T
            varying = left
        if matrix.ndim == 1:
            matrix = matrix.reshape(1, -1)
        n_copies = varying.size // matrix.shape[1]
        if n_copies <= 1:
            return self._multiply(matrix, varying)
        # The varying factor is itself a matrix, and a Kronecker product acts on its flat entries.
        block = sparse.coo_array(matrix)
        self.require_small(block.nnz * n_copies)
        identity = sparse.eye_array(n_copies)
        if is_fixed_on_left:
            return self._multiply(sparse.kron(block, identity), varying)
        return self._multiply(sparse.kron(identity, block), varying)

    def _take(self, form: Form, entries: Ints) -> Form:
        """`Form.take` with a check on the size: an entry of many terms, taken many times, would fill a square."""
        self.require_small(max(form.n_terms, 1) * len(entries))
        return form.take(entries)

    def _multiply(self, matrix: Matrix, expression: cp.Expression) -> Form:
        """A matrix times an expression's flat entries. Long rows may be kept as dense combinations."""
        form = self.read(expression)
        may_be_dense = form.atom is None and self._suits_dense_rows(matrix)
        if may_be_dense and not sparse.issparse(matrix) and np.count_nonzero(matrix[0]) > 1:
            return self._as_dense_combinations(matrix, form)
        rows = sparse.csr_array(matrix)
        longest_row = max(np.diff(rows.indptr).max(), 1)
        if may_be_dense and longest_row > 1:
            return self._as_dense_combinations(rows, form)
        return self._term_by_term(rows, longest_row, form)

    def _suits_dense_rows(self, matrix: Matrix) -> bool:
        """Whether it has few rows, or is a dense matrix of totals. Totals are fewer than the variables."""
        n_rows = matrix.shape[0]
        if n_rows <= MOST_DENSE_ROWS:
            return True
        n_entries = np.count_nonzero(stored_entries(matrix))
        return n_rows < self.width and n_entries >= _LEAST_DENSITY * n_rows * self.width

    def _term_by_term(self, matrix: sparse.csr_array, longest_row: int, form: Form) -> Form:
        """The product, with terms of its own for the first stored entry of every row, for the second, and so on."""
        n_rows = matrix.shape[0]
        self.require_small(longest_row * n_rows)
        stored = matrix.indptr[:-1] + np.arange(longest_row)[:, None]
        # A row that has run out of entries is given a 0, which is appended to the stored entries.
        is_in_row = stored < matrix.indptr[1:]
        stored = np.where(is_in_row, stored, matrix.nnz).ravel()
        columns = np.append(matrix.indices, 0)[stored]
        factors = np.append(matrix.data, 0.0)[stored]
        products = self._take(form, columns).times(factors)
        return products.sum_of_blocks(n_rows)

    def _as_dense_combinations(self, matrix: Matrix, form: Form) -> Form:
        """The product as one term, which picks new dense combinations from the source."""
        first_place = self.width + sum(map(len, self._dense_blocks))
        product = Form.picking(first_place + np.arange(matrix.shape[0]))
        self._dense_blocks.append(self._dense_product(matrix, form))
        if not form.magnitude.any():
            return product
        return product._replace(constant=matrix @ form.constant, magnitude=abs(matrix) @ form.magnitude)

    def _dense_product(self, matrix: Matrix, form: Form) -> Floats:
        """A matrix of a few rows times an affine form's coefficients on the variables, as a dense matrix."""
        width = self.width
        places = form.places.T.ravel()
        if form.n_terms == 1 and places[-1] < width and np.all(places[1:] > places[:-1]):  # Nothing can cancel.
            rows = np.zeros((matrix.shape[0], width))
            rows[:, places] = dense(matrix) * form.coefficients
            return rows
        dense_rows = self._dense_rows()
        coefficients = form.coefficients.T.ravel()
        row_starts = form.n_terms * np.arange(form.size + 1)
        shape = (form.size, width + len(dense_rows))

        def product(matrix: Matrix, coefficients: Floats, dense_rows: Floats) -> Floats:
            terms = sparse.csr_array((coefficients, places, row_starts), shape=shape)
            on_source = dense(matrix @ terms)
            return on_source[:, :width] + on_source[:, width:] @ dense_rows

        sums = product(matrix, coefficients, dense_rows)
        sizes = product(abs(matrix), abs(coefficients), abs(dense_rows))
        return np.where(is_rounding(sums, sizes), 0.0, sums)


def _is_vector_in_square(shape: tuple[int, ...], broadcast_shape: tuple[int, ...]) -> bool:
    if len(broadcast_shape) != 2:
        return False
    n_rows, n_columns = broadcast_shape
    return n_rows == n_columns > 1 and shape in ((n_rows,), (n_rows, 1))


def _constant_form(constant: cp.Expression, shape: tuple[int, ...]) -> Form:
    value = _flat(_constant_value(constant), shape)
    is_computed = bool(_unpromoted(constant).args)
    magnitude = _flat(size_of_terms(constant), shape) if is_computed else np.abs(value)
    no_terms = (0, len(value))
    return Form(value, magnitude, np.zeros(no_terms, int), np.zeros(no_terms))


def _constant_value(constant: cp.Expression) -> Matrix:
    """The value of an expression that must be a real constant."""
    if not is_constant(constant):
        raise UnreadableError
    value = _unpromoted(constant).value
    if value is None or np.iscomplexobj(value):
        raise UnreadableError
    if sparse.issparse(value):
        return value
    value = np.asarray(value, float)
    if type(constant) is Promote:
        return np.full(constant.shape, value)
    return value.reshape(constant.shape)


def _unpromoted(expression: cp.Expression) -> cp.Expression:
    """The scalar, if cvxpy has promoted one to an array, and else the expression itself."""
    return expression.args[0] if type(expression) is Promote else expression


def _flat(value: Matrix, shape: tuple[int, ...]) -> Floats:
    """The entries of a value, broadcast to this shape, in C order."""
    if np.shape(value) == shape:
        return np.ravel(dense(value))
    return np.full(shape, dense(value)).ravel()
