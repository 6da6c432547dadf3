"""The cvxpy variables and parameters of some constraints."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from typing import Any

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

    def __init__(self, weights: Sequence[Any], mentioned: Iterable[Any] = ()) -> None:
        others = {each.id: each for each in mentioned if all(each is not own for own in weights)}
        self.weights, self.auxiliary = list(weights), list(filter(_is_entrywise, others.values()))
        sizes = {each.id: each.size for each in [*weights, *self.auxiliary]}
        self.columns = dict(zip(sizes, consecutive(sizes.values()), strict=True))
        self.n, self.width = sum(each.size for each in weights), sum(sizes.values())

    def assign(self, point: Floats) -> None:
        for each in [*self.weights, *self.auxiliary]:
            each.save_value(point[self.columns[each.id]].reshape(each.shape))


def _is_entrywise(variable: Any) -> bool:
    given = {name for name, value in variable.attributes.items() if value is not None and value is not False}
    return variable.size > 0 and given <= _ENTRYWISE_ATTRIBUTES


def linked(variables: Sequence[Sequence[Any]]) -> list[list[int]]:
    """The places of these lists of variables, in groups such that no two groups share a variable."""
    joined, first_user = DisjointSet(range(len(variables))), dict[int, int]()
    for place, own in enumerate(variables):
        for each in own:
            joined.merge(first_user.setdefault(each.id, place), place)
    return sorted(map(sorted, joined.subsets()))


def with_present_values(constraints: list[Any]) -> tuple[list[Any], list[Any]]:
    """Copies that keep the values which their Parameters have now, and the variables that had to be copied too.

    Those are the variables whose ``bounds`` hold a Parameter. All others are shared with the originals.
    """
    parameters = [parameter for each in constraints for parameter in each.parameters()]
    if not parameters:
        return constraints, []
    variables = [variable for each in constraints for variable in each.variables()]
    replacements = {id(each): each for each in variables if not each.parameters()}
    for parameter in parameters:
        replacements[id(parameter)] = fixed = cp.Parameter(parameter.shape, **parameter.attributes)
        fixed.save_value(None if parameter.value is None else np.copy(parameter.value))
    return copy.deepcopy(constraints, replacements), [each for each in variables if each.parameters()]
