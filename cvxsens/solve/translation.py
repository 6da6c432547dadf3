"""From cvxpy constraints to a program's own: read what can be read, and compile the rest in one go."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cvxsens.arrays import Floats, Ints, is_rounding
from cvxsens.cvx.compilation import compile_constraints
from cvxsens.cvx.cones import Cones, ConicForm
from cvxsens.cvx.expressions import Form, Reader, UnreadableError
from cvxsens.cvx.recognition import Reading, agrees_with_cvxpy, recognise
from cvxsens.cvx.rewriting import with_auxiliary_totals
from cvxsens.cvx.variables import Variables
from cvxsens.solve.constraints import BoxConstraints, ConicConstraints, Key, LinearConstraints
from cvxsens.solve.region import FeasibleRegion

Translated = BoxConstraints | LinearConstraints | ConicConstraints

_MOST_SPARSE_AS_DENSE = 16
"""So few linear constraints are treated as dense, however few weights each holds."""


def with_read(
    region: FeasibleRegion, trusted: dict[Key, bool], recheck: bool = True
) -> tuple[FeasibleRegion, dict[Key, Any]]:
    """The region with those of its ``written`` constraints that can be read, and the others by key.

    Each reading is compared with cvxpy, and ``trusted`` records how that went. Without ``recheck``, a key that has been
    compared before is taken at that word. The region gains an auxiliary variable for each total, such as the mean in
    ``w - mean(w)``, that would otherwise make a dense square.
    """
    parts: list[Translated] = []
    unread: dict[Key, Any] = {}
    known: dict[int, Form] = {}
    variables = region.variables

    def read(key: Key, constraint: Any, reader: Reader) -> list[Translated]:
        with np.errstate(all="ignore"):
            reading = recognise(constraint, reader)
            if recheck or key not in trusted:
                trusted[key] = trusted.get(key, True) and agrees_with_cvxpy(reading, constraint)
            if not trusted[key]:
                raise UnreadableError
            return list(_translated(key, reading, region.sample_weights[0]))

    def read_with_totals(key: Key, constraint: Any) -> tuple[list[Translated], Variables]:
        rewritten, definitions = with_auxiliary_totals(constraint)
        if not definitions:
            raise UnreadableError
        totals = [variable for definition in definitions for variable in definition.variables()]
        wider = Variables(variables.weights, [*variables.auxiliary, *totals])
        translated = read(key, rewritten, Reader(wider, {}))
        for definition in definitions:
            translated += read(None, definition, Reader(wider, {}))
        return translated, wider

    domains = [each for variable in variables.auxiliary for each in variable.domain]
    for key, constraint in [*region.written.items(), *((None, each) for each in domains)]:
        with suppress(UnreadableError, RecursionError):
            parts += read(key, constraint, Reader(variables, known))
            continue
        with suppress(UnreadableError, RecursionError):
            translated, variables = read_with_totals(key, constraint)
            parts += translated
            continue
        unread[(None, len(unread)) if key is None else key] = constraint
    return replace(region, variables=variables).with_added(parts), unread


def with_compiled(region: FeasibleRegion, constraints: Mapping[Key, Any]) -> FeasibleRegion:
    if not constraints:
        return region
    compiled = compile_constraints(list(constraints.values()), region.variables)
    added = ConicConstraints(list(constraints), compiled.form, compiled=compiled)
    return region.with_added([added] if compiled.form.cones else [])


def _translated(key: Key, reading: Reading, sample_weights: Floats) -> Iterator[Translated]:
    for form, entries in reading.forms:
        if reading.kind == "ellipsoid":
            matrix = _finite(sparse.csr_array(reading.reader.matrix(form)))
            matrix = sparse.csr_array(
                (-matrix.data, matrix.indices, np.r_[0, matrix.indptr]), np.add(matrix.shape, [1, 0])
            )
            cone = ConicForm(matrix, np.r_[reading.radius, form.constant], [Cones("second-order", 1, matrix.shape[0])])
            slope = reading.scale * reading.power * reading.radius ** (reading.power - 1)
            yield ConicConstraints([key], cone, entries, 1 / slope)
        else:
            yield from _linear(key, reading, form, entries, sample_weights)


def _linear(key: Key, reading: Reading, form: Form, entries: Ints, sample_weights: Floats) -> Iterator[Translated]:
    """An entry that holds one weight is a box constraint. The others are dense or sparse, all together."""
    is_equation, n, (owners, columns, values) = reading.kind == "zero", len(sample_weights), form.triplets()
    limits = np.where(is_rounding(form.constant, form.magnitude), 0.0, -form.constant)
    counts = np.bincount(owners, minlength=len(limits))
    is_alone = (counts[owners] == 1) & (columns < n)
    for direction in (1, -1):
        if len(chosen := np.flatnonzero(is_alone & (direction * values > 0))):
            own, scale = owners[chosen], values[chosen]
            for sign in (1, -1) if is_equation else (direction,):
                yield BoxConstraints(key, columns[chosen], sign, limits[own] / scale, sign * scale, entries[own])
    # An entry with no variable in it is either true, and says nothing, or false, and empties the set.
    is_false = (counts == 0) & (limits != 0 if is_equation else limits < 0)
    is_general = np.bincount(owners[~is_alone], minlength=len(limits)) > 0
    is_general[np.flatnonzero(is_false)[:1]] = True
    if not is_general.any():
        return
    if not is_general.all():
        form, limits, entries = form.take(np.flatnonzero(is_general)), limits[is_general], entries[is_general]
    matrix = reading.reader.matrix(form)
    if sparse.issparse(matrix) and len(limits) <= _MOST_SPARSE_AS_DENSE:
        matrix = matrix.toarray()
    is_on_weights = not sparse.issparse(matrix) and not _finite(matrix)[:, n:].any()
    if is_on_weights and (len(limits) <= _MOST_SPARSE_AS_DENSE or np.count_nonzero(matrix) > 3 * len(limits)):
        terms, lower = (matrix[:, :n] / sample_weights).T, limits if is_equation else np.full(len(limits), -np.inf)
        yield LinearConstraints.of([key] * len(limits), terms, lower, limits, entries=entries)
        return
    matrix = matrix if sparse.issparse(matrix) else sparse.csr_array(matrix)
    if not (binds := limits < np.inf).all():
        matrix, limits, entries = matrix[binds], limits[binds], entries[binds]
    if len(limits):
        yield ConicConstraints([key], ConicForm(matrix, limits, [Cones(reading.kind, len(limits))]), entries)


def _finite(matrix: Any) -> Any:
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise UnreadableError
    return matrix
