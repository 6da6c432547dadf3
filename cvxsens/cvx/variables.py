"""The cvxpy variables and parameters of some constraints."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence

import cvxpy as cp
import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from cvxsens.arrays import Floats
from cvxsens.containers import consecutive

_ENTRYWISE_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds"}


class Variables:
    """The layout of a vector ``z``: the ``n`` weights, and then the entries of the auxiliary variables in C order.

    A variable with structure, such as a semidefinite matrix, has no place here. Only cvxpy's compiler can express it.
    """

    def __init__(self, weights: Sequence[cp.Variable], mentioned: Iterable[cp.Variable] = ()) -> None:
        self.weights = list(weights)
        others = {}
        for variable in mentioned:
            if all(variable is not weight for weight in weights):
                others[variable.id] = variable
        self.auxiliary = list(filter(_is_entrywise, others.values()))
        sizes = {variable.id: variable.size for variable in self.weights + self.auxiliary}
        self.columns = dict(zip(sizes, consecutive(sizes.values()), strict=True))
        """The slice of ``z`` for each variable's id."""
        self.n = sum(weight.size for weight in weights)
        self.width = sum(sizes.values())

    def assign(self, point: Floats) -> None:
        for variable in self.weights + self.auxiliary:
            entries = point[self.columns[variable.id]]
            variable.save_value(entries.reshape(variable.shape))


def _is_entrywise(variable: cp.Variable) -> bool:
    declared = {name for name, value in variable.attributes.items() if value is not None and value is not False}
    return variable.size > 0 and declared <= _ENTRYWISE_ATTRIBUTES


def linked(variables: Sequence[Sequence[cp.Variable]]) -> list[list[int]]:
    """The positions of these lists of variables, in groups such that no two groups share a variable."""
    groups = DisjointSet(range(len(variables)))
    first_use: dict[int, int] = {}
    for position, used_together in enumerate(variables):
        for variable in used_together:
            first_position = first_use.setdefault(variable.id, position)
            groups.merge(first_position, position)
    return sorted(map(sorted, groups.subsets()))


def with_present_values(constraints: list[cp.Constraint]) -> tuple[list[cp.Constraint], list[cp.Variable]]:
    """Copies that keep the values which their Parameters have now, and the variables that had to be copied too.

    Those are the variables whose ``bounds`` hold a Parameter. All others are shared with the originals.
    """
    parameters = [parameter for constraint in constraints for parameter in constraint.parameters()]
    if not parameters:
        return constraints, []
    replacements = {id(parameter): _snapshot(parameter) for parameter in parameters}
    copied_variables = []
    for constraint in constraints:
        for variable in constraint.variables():
            if variable.parameters():
                copied_variables.append(variable)
            else:
                replacements[id(variable)] = variable
    return copy.deepcopy(constraints, memo=replacements), copied_variables


def _snapshot(parameter: cp.Parameter) -> cp.Parameter:
    snapshot = cp.Parameter(parameter.shape, **parameter.attributes)
    if parameter.value is not None:
        snapshot.save_value(np.copy(parameter.value))
    return snapshot
