"""Recognise linear constraints and ellipsoids in a cvxpy constraint without compiling it, and check them against cvxpy.

What is recognised keeps the constraint's own units and its orientation, left side minus right side. So its
multipliers are those of the constraint as it was written.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from cvxsens.arrays import Floats, Ints, is_rounding
from cvxsens.cvx.expressions import Form, Reader, UnreadableError
from cvxsens.cvx.runtime import evaluating
from cvxsens.cvx.trees import dense, reduced_positions, size_of_terms

SIGNS = {Inequality: 1.0, Equality: 1.0, Zero: 1.0, NonPos: 1.0, NonNeg: -1.0}
"""The constraints that compare entry by entry. Each holds its ``expr``, times this sign, at or below zero."""

_PIECEWISE_LINEAR = (cp.abs, cp.max, cp.min, cp.maximum, cp.minimum)
_TRIAL_SCALES = (0.3, 3.0, 100.0)


class Reading(NamedTuple):
    """What a constraint says, as affine forms. Each comes with the entries of the constraint that it stands for.

    If ``kind`` is "zero" or "linear", every form is zero or at most zero. If it is "ellipsoid", there is one form, and
    the constraint is ``scale * (norm(form) ** power - radius ** power) <= 0``.
    """

    reader: Reader
    kind: str
    forms: list[tuple[Form, Ints]]
    radius: float = 0.0
    scale: float = 1.0
    power: int = 1

    def excess(self, point: Floats, size: int) -> Floats:
        """The constraint's left side minus its right side, entry by entry."""
        excess = np.full(size, -np.inf)
        for form, entries in self.forms:
            values = self.reader.value(form, point)
            if self.kind == "ellipsoid":
                values = self.scale * (np.linalg.norm(values) ** self.power - self.radius**self.power)
            np.maximum.at(excess, entries, values)
        return excess


def recognise(constraint: cp.Constraint, reader: Reader) -> Reading:
    """Read a constraint, or raise `UnreadableError` if it must be compiled."""
    if type(constraint) not in SIGNS:
        raise UnreadableError
    form = _left_minus_right(constraint, reader)
    if form.atom is not None and not constraint.is_dcp():
        raise UnreadableError
    if constraint.size == 1 and _is_quadratic(form.atom):
        return _ellipsoid(reader, form)
    is_equation = isinstance(constraint, Equality | Zero)
    pieces = list(_affine_pieces(reader, form, np.arange(constraint.size)))
    for piece, _ in pieces:
        _require_finite(piece, may_be_open=not is_equation)
    return Reading(reader, "zero" if is_equation else "linear", pieces)


def agrees_with_cvxpy(reading: Reading, constraint: cp.Constraint) -> bool:
    """Whether the reading has cvxpy's own value of the constraint, in every entry and at each of a few points."""
    variables = reading.reader.variables
    generator = np.random.default_rng(0)
    with evaluating():
        for scale in _TRIAL_SCALES:
            point = scale * generator.normal(size=variables.width)
            weights = point[: variables.n]
            np.abs(weights, out=weights)
            variables.assign(point)
            if not _agrees_at(point, reading, constraint):
                return False
    return True


def _agrees_at(point: Floats, reading: Reading, constraint: cp.Constraint) -> bool:
    value = np.ravel(dense(constraint.expr.value))
    expected = SIGNS[type(constraint)] * value
    excess = reading.excess(point, constraint.size)
    error = excess - expected
    agrees = (excess == expected) | is_rounding(error, np.abs(expected))
    if not agrees.all():  # Only then is the size of the terms worth its cost.
        sizes = np.ravel(size_of_terms(constraint.expr))
        agrees |= is_rounding(error, sizes)
    return bool(agrees.all())


def _left_minus_right(constraint: cp.Constraint, reader: Reader) -> Form:
    """The form that the constraint holds at or below zero. `Zero`, `NonPos` and `NonNeg` have no right side."""
    left, *right_sides = constraint.args
    sign = SIGNS[type(constraint)]
    form = reader.read(left, constraint.shape).times(sign)
    for right in right_sides:
        negated = reader.read(right, constraint.shape).times(-1.0)
        form = form.plus(negated)
    return form


def _require_finite(form: Form, *, may_be_open: bool) -> None:
    """Every number must be finite, except that an inequality may be left open, as ``w <= inf`` is."""
    is_usable = form.constant < np.inf if may_be_open else np.isfinite(form.constant)
    if not (is_usable.all() and np.isfinite(form.coefficients).all()):
        raise UnreadableError


def _affine_pieces(reader: Reader, form: Form, entries: Ints) -> Iterator[tuple[Form, Ints]]:
    """Affine forms that are all at most zero exactly where ``form`` is, with the constraint's entries for each.

    The form is ``rest + scale * atom[places]``. A maximum is at most zero if each of its arguments is, and an absolute
    value is the maximum of its argument and minus its argument.
    """
    atom = form.atom
    if atom is None:
        yield form, entries
        return
    kind = type(atom)
    is_max_norm = _is_max_norm(atom)
    rest, atom_places, atom_coefficients = form.split()
    if len(atom_places) > 1 or not (is_max_norm or kind in _PIECEWISE_LINEAR):
        raise UnreadableError
    places = atom_places[0]
    scale = atom_coefficients[0]
    is_convex = scale >= 0 if atom.is_atom_convex() else scale <= 0
    if not is_convex.all():
        raise UnreadableError

    shape = atom.shape
    if is_max_norm or kind in (cp.max, cp.min):
        # Each entry of the form is repeated for every entry of the argument that its maximum runs over.
        shape = atom.args[0].shape
        groups = reduced_positions(atom)
        group_size = groups.shape[1]
        reader.require_small(len(places) * group_size)
        copies = np.repeat(np.arange(len(places)), group_size)
        places = groups[places].ravel()
        scale = scale[copies]
        rest = rest.take(copies)
        entries = entries[copies]

    signs = (1.0, -1.0) if is_max_norm or kind is cp.abs else (1.0,)
    for argument in atom.args:
        inner = reader.read(argument, shape).take(places).times(scale)
        for sign in signs:
            piece = inner.times(sign).plus(rest)
            yield from _affine_pieces(reader, piece, entries)


def _is_max_norm(atom: Atom) -> bool:
    """Whether it is the largest absolute value in its argument, as every norm of a single entry is."""
    if type(atom) is cp.norm_inf:
        return True
    return isinstance(atom, cp.norm1 | Pnorm) and atom.args[0].size == 1 and atom.is_convex()


def _is_quadratic(atom: Atom) -> bool:
    """Whether it is an entrywise square, one Euclidean norm, or one sum of squares over a constant."""
    if isinstance(atom, Power):
        return bool(atom.p.value == 2)
    if isinstance(atom, Pnorm):
        return atom.p == 2 and atom.args[0].size > 1 and atom.size == 1
    return type(atom) is cp.quad_over_lin and not atom.args[1].variables() and atom.size == 1


def _ellipsoid(reader: Reader, form: Form) -> Reading:
    """Read a form of one entry as ``scale * (norm(inner) ** power - radius ** power)``.

    The ellipsoid must have an interior, and its numbers must be finite.
    """
    atom: Atom = form.atom
    rest, places, coefficients = form.split()
    inner = reader.read(atom.args[0])
    scale = coefficients.sum()
    power = 2
    if isinstance(atom, Pnorm):
        power = 1
    elif isinstance(atom, Power):
        weights_of_squares = np.bincount(places[:, 0], coefficients[:, 0], atom.size)
        inner = inner.times(np.sqrt(weights_of_squares / scale))
    else:
        denominator = reader.read(atom.args[1])
        scale /= denominator.constant[0]
    radius = np.power(-rest.constant[0] / scale, 1 / power)
    if rest.n_terms or inner.atom is not None:
        raise UnreadableError
    if not (scale > 0 and 0 < radius < np.inf):
        raise UnreadableError
    _require_finite(inner, may_be_open=False)
    only_entry = np.zeros(1, int)
    return Reading(reader, "ellipsoid", [(inner, only_entry)], float(radius), float(scale), power)
