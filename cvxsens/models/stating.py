"""Ask each set of a model for its constraints on some arms, and give each constraint its key."""

from __future__ import annotations

import contextlib
import functools
import itertools
import traceback
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.view import Arm, Side, View, data_of
from cvxsens.arrays import Floats
from cvxsens.containers import grouped
from cvxsens.cvx.rewriting import with_reliable_atoms
from cvxsens.cvx.runtime import CVXPY_LOCK
from cvxsens.cvx.variables import with_present_values
from cvxsens.errors import ModelError, foreign_code
from cvxsens.models.scoped import Key, ScopedSet
from cvxsens.models.scopes import Subset
from cvxsens.models.structure import checked_cuts, checked_limits, checked_rows
from cvxsens.solve.constraints import EVERY, BoxConstraints, LazyConstraints, LinearConstraints

_PANDAS = " pandas and cvxpy do not mix: take .to_numpy() of each column."


def blamed_on(*sets: ScopedSet) -> contextlib.AbstractContextManager[None]:
    def explained(error: Exception) -> ModelError:
        names = " & ".join(dict.fromkeys(each.name for each in sets))
        frames = traceback.extract_tb(error.__traceback__)
        mixed = any("pandas" in frame.filename and "matmul" in frame.name for frame in frames)
        hint = "." + _PANDAS if mixed else ""
        if isinstance(error, TypeError) and str(error).startswith("Expression.") and "'out'" in str(error):
            hint = ". NumPy's functions cannot take the weights: use cvxpy's, such as cp.sum(w)."
        return ModelError(f"The set {names} raised {type(error).__name__}: {error}{hint}")

    return foreign_code(explained)


class StatedConstraints:
    """What some sets say of some arms, each at its side.

    ``arrays`` holds, by the arm's place, the constraints that were given as arrays. ``written`` holds the cvxpy ones,
    each with the place of an arm that it was stated for; they are on ``weights``, a variable for each arm. ``reads``
    names what the sets asked of their `Arm`, which a plain function cannot declare.
    """

    def __init__(self, arms: Sequence[tuple[ArmData, Side]]) -> None:
        self.arms, self.reads = arms, set[str]()
        self.arrays: dict[int, list[Any]] = defaultdict(list)
        self.written: dict[Key, tuple[Any, int]] = {}
        self.weights: dict[int, cp.Variable] = {}
        self._copied_variables: set[int] = set()

    def add(self, scoped: ScopedSet, methods: Sequence[str]) -> None:
        """``methods`` are those of the set's to call, with "all_rows" in place of "violated" to write those out."""
        subsets = [
            (subset, Arm(View(subset.data, side, scoped.held_fixed, self.reads)))
            for arm, side in self.arms
            if arm.group.weighted or scoped.is_joint
            for subset in scoped.subsets(arm)
        ]
        with blamed_on(scoped):
            if scoped.is_joint:
                return self._add_joint(scoped, subsets)
            for subset, arm in subsets:
                key = Key(scoped.number, arm.level, subset.data.stage.name, subset.label, "")
                for method in methods:
                    if len(arm):
                        getattr(self, f"_add_{method}")(scoped, key, subset, arm)
                    elif method in ("rows", "constraints"):
                        # Totals may be asked even of no observations. A set that cannot be stated there says nothing.
                        with contextlib.suppress(Exception), np.errstate(all="raise"):
                            getattr(self, f"_add_{method}")(scoped, key, subset, arm)
        return None

    def _add_limits(self, scoped: ScopedSet, key: Key, subset: Subset, arm: Arm) -> None:
        for sign, label, limit in zip((-1, 1), ("lower", "upper"), checked_limits(scoped.set, arm), strict=True):
            box = BoxConstraints(key._replace(stratum="", label=f"{label} limits"), subset.columns, sign, limit)
            self.arrays[subset.data.place].append(box)

    def _add_rows(self, scoped: ScopedSet, key: Key, subset: Subset, arm: Arm) -> None:
        terms, lower, upper, names = checked_rows(scoped.set, arm)
        if not names:
            return
        # A multiplier is for a term's mean, whose denominator in the built-in sets is the total that they fix.
        is_total = scoped.is_declared("rows") and np.all(terms[:, 0] == 1) and np.all(lower[..., 0] == upper[..., 0])
        units = np.full(len(names), np.ravel(lower[..., 0] if is_total else subset.data.size)[0])
        linear = LinearConstraints.of(list(_keys(key, names)), terms, lower, upper, columns=subset.columns, units=units)
        self.arrays[subset.data.place].append(linear)

    def _add_violated(self, scoped: ScopedSet, key: Key, subset: Subset, arm: Arm) -> None:
        find, may_hide = functools.partial(_violated, scoped, arm), not scoped.is_declared("violated")
        lazy = LazyConstraints(key._replace(label="lazy rows"), subset.columns, find, may_hide)
        self.arrays[subset.data.place].append(lazy)

    def _add_all_rows(self, scoped: ScopedSet, key: Key, subset: Subset, arm: Arm) -> None:
        matrix, upper = checked_cuts(scoped.set, scoped.set.all_rows(arm), arm)  # type: ignore[attr-defined]
        with CVXPY_LOCK:
            stated = [(matrix @ self._variable(subset) <= upper).set_label("lazy rows")] if len(upper) else []
            self._keep(scoped, key, subset, stated)

    def _add_constraints(self, scoped: ScopedSet, key: Key, subset: Subset, arm: Arm) -> None:
        with CVXPY_LOCK:
            self._keep(scoped, key, subset, scoped.set.constraints(self._variable(subset), arm))

    def _add_joint(self, scoped: ScopedSet, subsets: list[tuple[Subset, Arm]]) -> None:
        with CVXPY_LOCK:
            for stratum, own in grouped((subset.label, (subset, arm)) for subset, arm in subsets).items():
                if len(own) < len(self.arms) or not all(len(arm) for _, arm in own):
                    raise ModelError(
                        f"{scoped.name} ties the arms together, and one of them has no observations "
                        f"{f'with {stratum}' if stratum else 'there'}. Merge levels, or widen the query."
                        + own[0][0].data.sample.table.spelling_hint(scoped.split_by)
                    )
                weights = {arm.level: self._variable(subset) for subset, arm in own}
                returned = scoped.set.constraints(weights, {arm.level: arm for _, arm in own})  # type: ignore[arg-type]
                first = next(subset for subset, arm in own if data_of(arm).group.weighted)
                self._keep(scoped, Key(scoped.number, None, first.data.stage.name, stratum, ""), first, returned)

    def weights_of(self, arm: ArmData) -> Any:
        if arm.place not in self.weights:
            self.weights[arm.place] = cp.Variable(len(arm), name="w", nonneg=True)
        return self.weights[arm.place]

    def number_in_its_list(self, key: Key) -> int:
        """Where a cvxpy constraint came in the list that its set returned, counting from 1."""
        call = key._replace(label="", place=0)
        from_same_call = [other for other in self.written if other._replace(label="", place=0) == call]
        return from_same_call.index(key) + 1

    def _variable(self, subset: Subset) -> Any:
        if not (subset.data.group.weighted and len(subset.data)):
            return cp.Constant(np.ones(len(subset.data)))
        w = self.weights_of(next(arm for arm, _ in self.arms if arm.place == subset.data.place))
        return w if subset.columns is EVERY else w[subset.columns]

    def _keep(self, scoped: ScopedSet, key: Key, subset: Subset, returned: Any) -> None:
        """The next call may give a Parameter another value, so each constraint takes the present one now."""
        constraints, copied = with_present_values(_listed(scoped, returned))
        if self._copied_variables & (numbers := {each.id for each in copied}):
            raise ModelError(
                f"The set {scoped.name} shares a cvxpy Variable whose bounds hold a Parameter. State those bounds as "
                "constraints, or make the variable inside the function."
            )
        self._copied_variables |= numbers
        for own, each in zip(_keys(key, [each.label or "" for each in constraints]), constraints, strict=True):
            # All that can be said of no observations is a total that they miss.
            if len(subset.data) or (each.size and not each.variables() and _has_finite_sides(each)):
                self.written[own] = with_reliable_atoms(each), subset.data.place


def _keys(key: Key, labels: Sequence[str]) -> Iterator[Key]:
    """A label keeps its key wherever it comes in the list."""
    earlier = defaultdict[str, Iterator[int]](itertools.count)
    return (
        key._replace(label=label, place=next(earlier[label]) if label else at) for at, label in enumerate(labels, 1)
    )


def _has_finite_sides(constraint: Any) -> bool:
    return all(np.isfinite(side.value).all() for side in constraint.args)


def _violated(scoped: ScopedSet, arm: Arm, weights: Floats) -> tuple[Any, Floats]:
    with blamed_on(scoped):
        return checked_cuts(scoped.set, scoped.set.violated(weights, arm), arm)  # type: ignore[attr-defined]


def _listed(scoped: ScopedSet, returned: Any) -> list[Any]:
    if returned is None:
        raise ModelError(f"The set {scoped.name} returned nothing. It must return a list of cvxpy constraints.")
    constraints = list(returned) if isinstance(returned, list | tuple | Iterator) else [returned]
    for each in constraints:
        if not isinstance(each, cp.Constraint):
            raise ModelError(
                f"The set {scoped.name} returned a {type(each).__name__} where a cvxpy constraint belongs. "
                "Return a list of comparisons that involve w, such as [w <= 2 * arm.nominal]."
                + (_PANDAS if hasattr(each, "iloc") else "")
            )
    return constraints
