"""From cvxpy constraints to a program's own: read what can be read, and compile the rest in one go."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats, Ints, is_rounding
from cvxsens.cvx.compilation import compile_constraints
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.cvx.expressions import Form, Reader, UnreadableError
from cvxsens.cvx.recognition import Reading, agrees_with_cvxpy, recognise
from cvxsens.cvx.rewriting import with_auxiliary_totals
from cvxsens.cvx.trees import dense
from cvxsens.cvx.variables import Variables
from cvxsens.solve.constraints import BoxConstraints, Conic, ConicConstraints, Key, LinearConstraints, SumOfSquares
from cvxsens.solve.region import FeasibleRegion

Translated = BoxConstraints | LinearConstraints | Conic

_MOST_SPARSE_AS_DENSE = 16
"""So few linear constraints are treated as dense, however few weights each holds."""


def with_read(
    region: FeasibleRegion, trusted: dict[Key, bool], recheck: bool = True
) -> tuple[FeasibleRegion, dict[Key, cp.Constraint]]:
    """The region with those of its ``written`` constraints that can be read, and the others by key.

    Each reading is compared with cvxpy, and ``trusted`` records how that went. Without ``recheck``, a key that has been
    compared before is taken at that word. The region gains an auxiliary variable for each total, such as the mean in
    ``w - mean(w)``, that would otherwise make a dense square.
    """
    keyed = list(region.written.items())
    for variable in region.variables.auxiliary:
        keyed += [(None, constraint) for constraint in variable.domain]
    translator = _Translator(region, trusted, recheck)
    read: list[Translated] = []
    unread: dict[Key, cp.Constraint] = {}
    for key, constraint in keyed:
        translation = translator.translate(key, constraint)
        if translation is not None:
            read += translation
        elif key is None:
            unread[None, len(unread)] = constraint
        else:
            unread[key] = constraint
    return replace(region, variables=translator.variables).with_added(read), unread


def with_compiled(region: FeasibleRegion, constraints: Mapping[Key, cp.Constraint]) -> FeasibleRegion:
    if not constraints:
        return region
    compiled = compile_constraints(list(constraints.values()), region.variables)
    if not compiled.form.cones:
        return region
    return region.with_added([ConicConstraints(list(constraints), compiled.form, compiled=compiled)])


class _Translator:
    """Reads one region's constraints in turn. ``variables`` grows with each auxiliary total that one needs."""

    def __init__(self, region: FeasibleRegion, trusted: dict[Key, bool], recheck: bool) -> None:
        self.variables = region.variables
        self._sample_weights = region.sample_weights[0]
        self._trusted = trusted
        self._recheck = recheck
        self._known_forms: dict[int, Form] = {}

    def translate(self, key: Key, constraint: cp.Constraint) -> list[Translated] | None:
        """None if the constraint cannot be read, either as it stands or with auxiliary totals."""
        with suppress(UnreadableError, RecursionError):
            return self._read(key, constraint, Reader(self.variables, self._known_forms))
        with suppress(UnreadableError, RecursionError):
            return self._read_with_totals(key, constraint)
        return None

    def _read(self, key: Key, constraint: cp.Constraint, reader: Reader) -> list[Translated]:
        trusted = self._trusted
        with np.errstate(all="ignore"):
            reading = recognise(constraint, reader)
            if self._recheck or key not in trusted:
                trusted[key] = trusted.get(key, True) and agrees_with_cvxpy(reading, constraint)
            if not trusted[key]:
                raise UnreadableError
            return list(translated(key, reading, self._sample_weights))

    def _read_with_totals(self, key: Key, constraint: cp.Constraint) -> list[Translated]:
        rewritten, definitions = with_auxiliary_totals(constraint)
        if not definitions:
            raise UnreadableError
        totals = [variable for definition in definitions for variable in definition.variables()]
        wider = Variables(self.variables.weights, [*self.variables.auxiliary, *totals])
        translation = self._read(key, rewritten, Reader(wider, {}))
        for definition in definitions:
            translation += self._read(None, definition, Reader(wider, {}))
        self.variables = wider
        return translation


def translated(key: Key, reading: Reading, sample_weights: Floats) -> Iterator[Translated]:
    """The program's constraints that say what the reading does."""
    for form, entries in reading.forms:
        if reading.kind == "ellipsoid":
            yield _ellipsoid(key, reading, form, entries, len(sample_weights))
        else:
            yield from _linear(key, reading, form, entries, sample_weights)


def _ellipsoid(key: Key, reading: Reading, form: Form, entries: Ints, n: int) -> Conic:
    """``norm(form) <= radius``, as a sum of squares if each entry holds one of the ``n`` weights, or else as a cone."""
    slope_in_radius = reading.scale * reading.power * reading.radius ** (reading.power - 1)
    if _has_a_weight_to_an_entry(form, n):
        columns = form.places[0]
        coefficients = np.zeros((1, n))
        centres = np.zeros((1, n))
        coefficients[0, columns] = form.coefficients[0] ** 2
        centres[0, columns] = -form.constant / form.coefficients[0]
        return SumOfSquares(key, coefficients, centres, np.array([reading.radius]), unit=1 / slope_in_radius)
    terms = sparse.csr_array(reading.reader.matrix(form))
    _require_finite(terms.data)
    n_terms, width = terms.shape
    starts = np.concatenate([[0], terms.indptr])  # The cone's first row holds the radius and no variable.
    matrix = sparse.csr_array((-terms.data, terms.indices, starts), shape=(n_terms + 1, width))
    offset = np.concatenate([[reading.radius], form.constant])
    cone = ConicForm(matrix, offset, [Cones("second-order", 1, n_terms + 1)])
    return ConicConstraints([key], cone, entries, unit=1 / slope_in_radius)


def _has_a_weight_to_an_entry(form: Form, n: int) -> bool:
    """Whether each entry holds just one weight, which is in no other, with a coefficient that is safe to square."""
    if form.n_terms != 1 or form.places.max() >= n or np.bincount(form.places[0]).max() > 1:
        return False
    sizes = np.abs(form.coefficients)
    return bool(sizes.min() > 1e-100 and sizes.max() < 1e100)


def _linear(key: Key, reading: Reading, form: Form, entries: Ints, sample_weights: Floats) -> Iterator[Translated]:
    """An entry that holds one weight is a box constraint. The others are dense or sparse, all together."""
    is_equation = reading.kind == "zero"
    rows, columns, coefficients = form.triplets()
    limits = np.where(is_rounding(form.constant, form.magnitude), 0.0, -form.constant)
    n_variables = np.bincount(rows, minlength=len(limits))
    is_lone_weight = (n_variables[rows] == 1) & (columns < len(sample_weights))
    for direction in (1, -1):
        chosen = np.flatnonzero(is_lone_weight & (direction * coefficients > 0))
        if not len(chosen):
            continue
        scale = coefficients[chosen]
        limit = limits[rows[chosen]] / scale
        signs = (1, -1) if is_equation else (direction,)
        for sign in signs:
            yield BoxConstraints(key, columns[chosen], sign, limit, sign * scale, entries[rows[chosen]])

    is_general = np.zeros(len(limits), bool)
    is_general[rows[~is_lone_weight]] = True
    # An entry with no variable in it is either true, and says nothing, or false. One false entry empties the set.
    excludes_zero = limits != 0 if is_equation else limits < 0
    false_entries = np.flatnonzero((n_variables == 0) & excludes_zero)
    is_general[false_entries[:1]] = True
    if not is_general.any():
        return
    if not is_general.all():
        form = form.take(np.flatnonzero(is_general))
    yield from _general_linear(key, reading, form, limits[is_general], entries[is_general], sample_weights)


def _general_linear(
    key: Key, reading: Reading, form: Form, limits: Floats, entries: Ints, sample_weights: Floats
) -> Iterator[LinearConstraints | ConicConstraints]:
    n = len(sample_weights)
    k = len(limits)
    matrix = reading.reader.matrix(form)
    is_few = k <= _MOST_SPARSE_AS_DENSE
    if is_few:
        matrix = dense(matrix)
    if not sparse.issparse(matrix):
        _require_finite(matrix)
        holds_auxiliary = matrix[:, n:].any()
        if not holds_auxiliary and (is_few or np.count_nonzero(matrix) > 3 * k):
            terms = (matrix[:, :n] / sample_weights).T
            lower = limits if reading.kind == "zero" else np.full(k, -np.inf)
            yield LinearConstraints.of([key] * k, terms, lower, limits, entries=entries)
            return
        matrix = sparse.csr_array(matrix)
    can_bind = limits < np.inf
    if not can_bind.all():
        matrix = matrix[can_bind]
        limits = limits[can_bind]
        entries = entries[can_bind]
    if len(limits):
        yield ConicConstraints([key], ConicForm(matrix, limits, [Cones(reading.kind, len(limits))]), entries)


def _require_finite(coefficients: Floats) -> None:
    if not np.isfinite(coefficients).all():
        raise UnreadableError
