"""Read a cvxpy expression as arrays, by walking its tree. That takes a small fraction of the time of a compile."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from scipy import sparse

from cvxsens.arrays import Floats, Ints, is_rounding
from cvxsens.cvx.variables import Variables

MOST_DENSE_ROWS = 256
"""Beyond this many dense rows, sparse algebra is the better tool."""

MOST_COPIES = 8
"""A total that is broadcast to more entries than this gets an auxiliary variable. The number is a heuristic."""

_MOST_REMEMBERED = 10_000
REARRANGEMENTS = (index, special_index, cp.reshape, cp.transpose)
STACKS = (Hstack, Vstack, Concatenate)
_WITHOUT_FORMULA = (cp.perspective, SuppFuncAtom, PartialProblem, indicator)
"""cvxpy cannot evaluate a perspective at a scale of 0. The others need a solve, or have a tolerance of their own."""
_ASYMMETRY = 1e3
"""A matrix that came from an inverse is less symmetric than one sum's rounding explains."""


class UnreadableError(Exception):
    """The expression is left to cvxpy's compiler."""


class Form(NamedTuple):
    """An expression's entries, flat and in C order: ``constant + (coefficients * source[places]).sum(axis=0)``.

    The source is the vector of variables, followed by the dense combinations of them that the `Reader` keeps. So a
    diagonal matrix is one term, and ``w - mean(w)`` is two. A place below 0 is an entry of ``atom``, the one nonlinear
    part that a form may have: ``~place`` is its position there. ``magnitude`` is the size of the constant's own terms.
    """

    constant: Floats
    magnitude: Floats
    places: Ints
    coefficients: Floats
    atom: Any = None

    @classmethod
    def picking(cls, places: Ints, atom: Any = None) -> Form:
        return cls(np.zeros(len(places)), np.zeros(len(places)), places[None], np.ones((1, len(places))), atom)

    def take(self, entries: Ints) -> Form:
        arrays = self.constant, self.magnitude, self.places, self.coefficients
        return Form(*(each.take(entries, axis=-1) for each in arrays), self.atom)  # type: ignore[call-arg, arg-type]

    def times(self, factor: Floats | float) -> Form:
        magnitude = self.magnitude * np.abs(factor)
        return Form(self.constant * factor, magnitude, self.places, self.coefficients * factor, self.atom)

    def plus(self, other: Form) -> Form:
        if self.atom is not None and other.atom is not None:
            raise UnreadableError
        return Form(
            self.constant + other.constant,
            self.magnitude + other.magnitude,
            np.concatenate([self.places, other.places]),
            np.concatenate([self.coefficients, other.coefficients]),
            other.atom if self.atom is None else self.atom,
        )

    def split(self) -> tuple[Form, Ints, Floats]:
        """The affine part, and the positions and coefficients of the terms in the atom."""
        in_atom = self.places[:, 0] < 0
        affine = Form(self.constant, self.magnitude, self.places[~in_atom], self.coefficients[~in_atom])
        return affine, ~self.places[in_atom], self.coefficients[in_atom]

    def triplets(self) -> tuple[Ints, Ints, Floats]:
        """The entry, place and value of each coefficient that is not zero, in order of the entries."""
        entries = np.repeat(np.arange(len(self.constant)), len(self.places))
        places, values = self.places.T.ravel(), self.coefficients.T.ravel()
        ordered = np.sort(self.places, axis=0) if len(self.places) > 2 else self.places
        if (ordered[1:] == ordered[:-1]).any():
            _, first, same = np.unique(entries * (places.max() + 1) + places, return_index=True, return_inverse=True)
            sums, sizes = np.bincount(same, values), np.bincount(same, np.abs(values))
            entries, places, values = entries[first], places[first], np.where(is_rounding(sums, sizes), 0.0, sums)
        kept = slice(None) if values.all() else values != 0
        return entries[kept], places[kept], values[kept]


def parts(expression: Any) -> Iterator[Any]:
    """An expression or a constraint, and every expression within it."""
    yield expression
    if isinstance(expression, PartialProblem):  # Its argument is a whole problem.
        return
    for argument in expression.args:
        yield from parts(argument)


def has_formula(expression: Any) -> bool:
    """Whether cvxpy can evaluate it at any point, by arithmetic alone."""
    return not any(isinstance(part, _WITHOUT_FORMULA) for part in parts(expression))


def positions(shape: tuple[int, ...]) -> Ints:
    return np.arange(math.prod(shape)).reshape(shape)


def reduced_positions(atom: Any) -> Ints:
    """For an atom that reduces along its ``axis``, the argument's entries: one row for each entry of the result."""
    every = positions(atom.args[0].shape)
    if atom.axis is not None:
        axes = np.atleast_1d(atom.axis)
        every = np.moveaxis(every, axes, range(-len(axes), 0))
    return every.reshape(math.prod(atom.shape), -1)


class Reader:
    """Turns expressions into forms, and keeps the dense combinations of the variables that those refer to.

    Constraints often share parts. So their readers share ``known``, the forms of small expressions that have been read.
    """

    def __init__(self, variables: Variables, known: dict[int, Form]) -> None:
        self.variables, self.width, self._known = variables, variables.width, known
        self._dense: list[Floats] = []

    def read(self, expression: Any, shape: tuple[int, ...] | None = None) -> Form:
        """The form of an expression, broadcast to ``shape`` if one is given."""
        shape = expression.shape if shape is None else shape
        self.require_small(size := math.prod(shape))
        if _is_constant(expression):
            value = _broadcast(_value(expression), shape)
            is_plain = not expression.args or (type(expression) is Promote and not expression.args[0].args)
            magnitude = np.abs(value) if is_plain else _broadcast(size_of_terms(expression), shape)
            return Form(value, magnitude, np.zeros((0, size), int), np.zeros((0, size)))
        if len(shape) == 2 and shape[0] == shape[1] > 1 and expression.shape in (shape[:1], (shape[0], 1)):
            raise UnreadableError  # Most likely a vector was set against a column by accident.
        form = self._known.get(id(expression)) or self._read_node(expression)
        if not self._dense and form.places.size <= _MOST_REMEMBERED:
            self._known[id(expression)] = form
        if expression.shape == shape:
            return form
        return self._take(form, np.broadcast_to(positions(expression.shape), shape).ravel())

    def require_small(self, size: int) -> None:
        if not 0 < size <= MOST_DENSE_ROWS * self.width:
            raise UnreadableError

    def matrix(self, form: Form) -> Any:
        """An affine form's coefficients on the variables: dense if it holds a dense combination, or else sparse."""
        size, places = len(form.constant), form.places
        if form.atom is not None:
            raise UnreadableError
        if places.max(initial=0) < self.width:
            entries, columns, values = form.triplets()
            starts = np.searchsorted(entries, np.arange(size + 1))
            return sparse.csr_array((values, columns, starts), shape=(size, self.width))
        if size > min(MOST_DENSE_ROWS, MOST_COPIES * len(self._kept)):
            raise UnreadableError
        if len(places) == 1 and places.min() >= self.width:  # Nothing can cancel.
            return self._kept[places[0] - self.width] * form.coefficients.T
        return self._combinations(np.eye(size), form)

    def value(self, form: Form, point: Floats) -> Floats:
        """Of an affine form."""
        source = np.concatenate([point, self._kept @ point])
        return form.constant + np.sum(form.coefficients * source[form.places], axis=0)

    @property
    def _kept(self) -> Floats:
        return self._dense[0] if len(self._dense) == 1 else np.vstack([np.zeros((0, self.width)), *self._dense])

    def _read_node(self, node: Any) -> Form:
        kind, args = type(node), node.args
        if kind is cp.Variable and (columns := self.variables.columns.get(node.id)):
            return Form.picking(np.arange(columns.start, columns.stop))
        if not isinstance(node, Atom):
            raise UnreadableError
        if kind is AddExpression:
            return functools.reduce(Form.plus, [self.read(arg, node.shape) for arg in args])
        if kind is NegExpression:
            return self.read(args[0]).times(-1.0)
        if kind is cp.multiply or kind is DivExpression:
            varying, factor = args[::-1] if kind is cp.multiply and _is_constant(args[0]) else args
            by = _broadcast(_value(factor), node.shape)
            return self.read(varying, node.shape).times(by if kind is cp.multiply else 1 / by)
        if kind in (Promote, cp.broadcast_to, cp.conj, cp.real, nonneg_wrap, nonpos_wrap):
            return self.read(args[0], node.shape)
        if kind in REARRANGEMENTS:
            return self._take(self.read(args[0]), np.ravel(node.numeric([positions(args[0].shape)])).astype(int))
        if kind in STACKS:
            return self._stack(node)
        if kind is Sum:
            groups = reduced_positions(node)
            adder = (np.ones(groups.size), groups.ravel(), groups.shape[1] * np.arange(len(groups) + 1))
            return self._times(np.ones(groups.shape) if len(groups) == 1 else sparse.csr_array(adder), args[0])
        return self._product(*args) if kind is MulExpression else Form.picking(~np.arange(node.size), node)

    def _take(self, form: Form, entries: Ints) -> Form:
        """An entry of many terms, taken many times, would fill a square."""
        self.require_small(max(len(form.places), 1) * len(entries))
        return form.take(entries)

    def _stack(self, node: Any) -> Form:
        forms = [self.read(arg) for arg in node.args]
        if any(form.atom is not None for form in forms):
            raise UnreadableError
        depth = max(len(form.places) for form in forms)
        padded = [
            (*form[:2], *(np.pad(each, [(0, depth - len(each)), (0, 0)]) for each in form[2:4])) for form in forms
        ]
        starts = np.cumsum([0, *(len(form.constant) for form in forms)])
        order = node.numeric([start + positions(arg.shape) for start, arg in zip(starts, node.args, strict=False)])
        return Form(*map(np.hstack, zip(*padded, strict=True))).take(np.ravel(order).astype(int))

    def _product(self, left: Any, right: Any) -> Form:
        on_left = _is_constant(left)
        fixed, varying = (left, right) if on_left else (right, left)
        if not {len(left.shape), len(right.shape)} <= {1, 2}:
            raise UnreadableError
        matrix = _value(fixed)
        matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix if on_left else matrix.T
        if (copies := varying.size // matrix.shape[1]) > 1:
            matrix, identity = sparse.coo_array(matrix), sparse.eye_array(copies)
            self.require_small(matrix.nnz * copies)
            matrix = sparse.kron(matrix, identity) if on_left else sparse.kron(identity, matrix)
        return self._times(matrix, varying)

    def _times(self, matrix: Any, expression: Any) -> Form:
        """A matrix times an expression's flat entries. A few long rows are kept as dense combinations."""
        form, k = self.read(expression), matrix.shape[0]
        may_keep = form.atom is None and k <= MOST_DENSE_ROWS
        if sparse.issparse(matrix) or not (may_keep and np.count_nonzero(matrix[0]) > 1):
            matrix = sparse.csr_array(matrix)
            depth = max(np.diff(matrix.indptr).max(), 1)
            if depth == 1 or not may_keep:
                self.require_small(depth * k)
                stored = matrix.indptr[:-1] + np.arange(depth)[:, None]
                stored = np.where(stored < matrix.indptr[1:], stored, matrix.nnz).ravel()
                terms = self._take(form, np.append(matrix.indices, 0)[stored])
                terms = terms.times(np.append(matrix.data, 0.0)[stored])
                constant, magnitude = (each.reshape(-1, k).sum(axis=0) for each in terms[:2])
                places, coefficients = terms.places.reshape(-1, k), terms.coefficients.reshape(-1, k)
                return Form(constant, magnitude, places, coefficients, form.atom)
        kept = Form.picking(self.width + sum(map(len, self._dense)) + np.arange(k))
        self._dense.append(self._combinations(matrix, form))
        if not form.magnitude.any():
            return kept
        return kept._replace(constant=matrix @ form.constant, magnitude=abs(matrix) @ form.magnitude)

    def _combinations(self, matrix: Any, form: Form) -> Floats:
        """A matrix of a few rows times an affine form's coefficients on the variables, as a dense matrix."""
        places, width = form.places.T.ravel(), self.width
        if len(form.places) == 1 and places[-1] < width and np.all(places[1:] > places[:-1]):  # Nothing can cancel.
            rows = np.zeros((matrix.shape[0], width))
            rows[:, places] = dense(matrix) * form.coefficients
            return rows
        kept, starts = self._kept, len(form.places) * np.arange(len(form.constant) + 1)

        def product(each: Any) -> Floats:
            terms = (each(form.coefficients.T.ravel()), places, starts)
            rows = dense(each(matrix) @ sparse.csr_array(terms, shape=(len(starts) - 1, width + len(kept))))
            return rows[:, :width] + rows[:, width:] @ each(kept)

        sums = product(lambda array: array)
        return np.where(is_rounding(sums, product(abs)), 0.0, sums)


def size_of_terms(expression: Any, variables_at: float | None = None) -> Any:
    """An expression's value if every term is added and none subtracted, with the variables at their own values.

    Beside that, a sum can be told from its rounding error. ``variables_at`` gives every variable that value instead.
    """
    if isinstance(expression, cp.Variable) and variables_at is not None:
        return np.full(expression.shape, variables_at)
    if not expression.args or (not isinstance(expression, AffAtom) and _is_constant(expression)):
        return abs(expression.value)
    sizes = [size_of_terms(each, variables_at) for each in expression.args]
    if isinstance(expression, NegExpression):
        return sizes[0]
    if isinstance(expression, cp.upper_tri):
        whole = dense(sizes[0])
        roots = np.sqrt(np.diagonal(whole, axis1=-2, axis2=-1))
        sizes = [_ASYMMETRY * np.maximum(whole, roots[..., None] * roots[..., None, :])]
    elif type(expression) is not MulExpression:
        sizes = [dense(size) for size in sizes]
    return np.reshape(dense(expression.numeric(sizes)), expression.shape)


def dense(value: Any) -> Any:
    return value.toarray() if sparse.issparse(value) else value


def _broadcast(value: Any, shape: tuple[int, ...]) -> Floats:
    return np.ravel(dense(value)) if np.shape(value) == shape else np.full(shape, dense(value)).ravel()


def _is_constant(expression: Any) -> bool:
    return all(map(_is_constant, expression.args)) if expression.args else not isinstance(expression, cp.Variable)


def _value(constant: Any) -> Any:
    value = (constant.args[0] if type(constant) is Promote else constant).value if _is_constant(constant) else None
    if value is None or np.iscomplexobj(value):
        raise UnreadableError
    if sparse.issparse(value):
        return value
    value = np.asarray(value, float)
    return np.full(constant.shape, value) if type(constant) is Promote else value.reshape(constant.shape)
