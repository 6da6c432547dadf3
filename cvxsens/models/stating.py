"""Ask each set of a model for its constraints on some arms, and give each constraint its key."""

from __future__ import annotations

import contextlib
import functools
import traceback
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.stage import StageName
from cvxsens.arms.view import Arm, Side, View
from cvxsens.arrays import Floats
from cvxsens.containers import grouped
from cvxsens.cvx.rewriting import with_reliable_atoms
from cvxsens.cvx.runtime import CVXPY_LOCK
from cvxsens.cvx.variables import with_present_values
from cvxsens.errors import ModelError, foreign_code
from cvxsens.models.base import ConstraintSet
from cvxsens.models.function import JointSet
from cvxsens.models.scoped import Key, ScopedSet, doubted_stages
from cvxsens.models.scopes import Subset
from cvxsens.models.structure import Box, Lazy, Linear, checked_cuts, checked_limits, checked_rows
from cvxsens.solve.constraints import EVERY, BoxConstraints, LazyConstraints, LinearConstraints

_PANDAS_HINT = " pandas and cvxpy do not mix: take .to_numpy() of each column."


def blamed_on(*sets: ScopedSet) -> contextlib.AbstractContextManager[None]:
    """A context in which an exception from the sets' own code becomes a `ModelError` that names them."""

    def explained(error: Exception) -> ModelError:
        names = " & ".join(dict.fromkeys(scoped.name for scoped in sets))
        return ModelError(f"The set {names} raised {type(error).__name__}: {error}{_hint_for(error)}")

    return foreign_code(explained)


def _hint_for(error: Exception) -> str:
    """Advice on two common mistakes: passing the weights to NumPy, and multiplying them by a pandas object."""
    text = str(error)
    if isinstance(error, TypeError) and text.startswith("Expression.") and "'out'" in text:
        return ". NumPy's functions cannot take the weights: use cvxpy's, such as cp.sum(w)."
    frames = traceback.extract_tb(error.__traceback__)
    if any("pandas" in frame.filename and "matmul" in frame.name for frame in frames):
        return "." + _PANDAS_HINT
    return ""


class Slot(NamedTuple):
    """The weights of one stage, in the arm at ``place``."""

    place: int
    stage: StageName

    @classmethod
    def of(cls, arm: ArmData) -> Slot:
        return cls(arm.place, arm.stage.name)


@dataclass(frozen=True, eq=False)
class WrittenConstraint:
    """A cvxpy constraint, and some weights that it was stated for."""

    constraint: cp.Constraint
    slot: Slot


@dataclass(frozen=True, eq=False)
class _Request:
    """A set, one subset of an arm in which it holds, and the `Arm` through which the set sees that subset."""

    scoped: ScopedSet
    subset: Subset
    arm: Arm

    @property
    def key(self) -> Key:
        """What the keys of the resulting constraints have in common."""
        return Key(self.scoped.number, self.arm.level, self.subset.data.stage.name, self.subset.label, "")


class StatedConstraints:
    """The constraints that some sets put on some arms, each arm for its lower or its upper bound."""

    def __init__(self, sets: Sequence[ScopedSet], arms: Sequence[tuple[ArmData, Side]]) -> None:
        self.sets = sets
        self.arms = arms
        self.doubted = {arm.place: {name: arm.at(name) for name in doubted_stages(sets, arm)} for arm, _ in arms}
        """By the arm's place, the arm at each stage whose weights are unknown."""
        self.arrays: dict[Slot, list[BoxConstraints | LinearConstraints | LazyConstraints]] = defaultdict(list)
        """The constraints that were given as arrays."""
        self.written: dict[Key, WrittenConstraint] = {}
        """The constraints that were written in cvxpy."""
        self.weights: dict[Slot, cp.Variable] = {}
        """The variables that those are on."""
        self.reads: set[str] = set()
        """What the sets asked of their `Arm`, which a plain function cannot declare."""
        self._copied_variable_ids: set[int] = set()

    def add(self, scoped: ScopedSet, methods: Sequence[str]) -> None:
        """Call the set's methods of these names. With "all_rows" in place of "violated", a lazy set is written out."""
        requests = self._requests(scoped)
        with blamed_on(scoped):
            if isinstance(scoped.set, JointSet):
                by_stratum = grouped((request.subset.label, request) for request in requests)
                for in_stratum in by_stratum.values():
                    self._add_joint(scoped.set, in_stratum)
                return
            for request in requests:
                for method in methods:
                    if len(request.arm):
                        self._add_from(method, request)
                    elif method in ("rows", "constraints"):
                        # Totals may be asked even of no observations. A set that cannot be stated there says nothing.
                        with contextlib.suppress(Exception), np.errstate(all="raise"):
                            self._add_from(method, request)

    def weights_of(self, arm: ArmData) -> cp.Variable:
        """The variable of an arm at one stage."""
        slot = Slot.of(arm)
        if slot not in self.weights:
            self.weights[slot] = cp.Variable(len(arm), name="w", nonneg=True)
        return self.weights[slot]

    def number_in_its_list(self, key: Key) -> int:
        """Where a cvxpy constraint came in the list that its set returned, counting from 1."""
        call = key._replace(label="", place=0)
        from_same_call = [other for other in self.written if other._replace(label="", place=0) == call]
        return from_same_call.index(key) + 1

    def _requests(self, scoped: ScopedSet) -> list[_Request]:
        """One for each subset in which the set holds. Only a joint set sees the arms that are not weighted."""
        requests = []
        for arm, side in self.arms:
            at_stages = [self.doubted[arm.place][name] for name in scoped.stages_in(arm)]
            if scoped.is_joint and not at_stages:
                at_stages = [arm]
            sets_by_stage = self._sets_by_stage(arm)
            for at_stage in at_stages:
                for subset in scoped.subsets(at_stage):
                    view = View(subset.data, side, scoped.held_fixed, self.reads, sets_by_stage)
                    requests.append(_Request(scoped, subset, Arm(view)))
        return requests

    def _sets_by_stage(self, arm: ArmData) -> dict[StageName, list[ConstraintSet]]:
        whole_sets = [scoped for scoped in self.sets if scoped.is_whole]
        return grouped((name, scoped.set) for scoped in whole_sets for name in scoped.stages_in(arm))

    def _add_from(self, method: str, request: _Request) -> None:
        """Call one of the set's methods, and keep the constraints that it gives."""
        arrays = self.arrays[Slot.of(request.subset.data)]
        match method, request.scoped.set:
            case "limits", Box() as box:
                arrays.extend(_box_constraints(box, request))
            case "rows", Linear() as linear:
                arrays.extend(_linear_constraints(linear, request))
            case "violated", Lazy() as lazy:
                arrays.append(_lazy_constraints(lazy, request))
            case "all_rows", Lazy() as lazy:
                self._add_written_out(lazy, request)
            case "constraints", model:
                with CVXPY_LOCK:
                    returned = model.constraints(self._subset_weights(request.subset), request.arm)
                    self._keep(returned, request.key, request)

    def _add_written_out(self, lazy: Lazy, request: _Request) -> None:
        """Keep all of a lazy set's constraints, as one cvxpy constraint."""
        matrix, upper = checked_cuts(lazy, lazy.all_rows(request.arm), request.arm)
        if len(upper):
            with CVXPY_LOCK:
                constraint = matrix @ self._subset_weights(request.subset) <= upper
                self._keep([constraint.set_label("lazy rows")], request.key, request)

    def _add_joint(self, joint: JointSet, requests: list[_Request]) -> None:
        """Keep a joint set's constraints in one stratum, in which every arm must have observations."""
        if len(requests) < len(self.arms) or not all(len(request.arm) for request in requests):
            raise _empty_arm_error(requests[0])
        arms = {request.arm.level: request.arm for request in requests}
        first_weighted = next(request for request in requests if request.subset.data.stage.is_weighted)
        with CVXPY_LOCK:
            weights = {request.arm.level: self._subset_weights(request.subset) for request in requests}
            returned = joint.constraints(weights, arms)
            self._keep(returned, first_weighted.key._replace(level=None), first_weighted)

    def _subset_weights(self, subset: Subset) -> cp.Expression:
        """The subset's entries of its arm's variable. They are constant ones if the arm is not weighted."""
        data = subset.data
        if not (data.stage.is_weighted and len(data)):
            return cp.Constant(np.ones(len(data)))
        w = self.weights_of(self.doubted[data.place][data.stage.name])
        return w if subset.columns is EVERY else w[subset.columns]

    def _keep(self, returned: object, common_key: Key, request: _Request) -> None:
        """Keep the cvxpy constraints that a set returned.

        The next call may give a Parameter another value, so each constraint takes the present value now.
        """
        constraints, copied_variables = with_present_values(_as_list(request.scoped, returned))
        copied_ids = {variable.id for variable in copied_variables}
        if self._copied_variable_ids & copied_ids:
            raise ModelError(
                f"The set {request.scoped.name} shares a cvxpy Variable whose bounds hold a Parameter. State those "
                "bounds as constraints, or make the variable inside the function."
            )
        self._copied_variable_ids |= copied_ids

        data = request.subset.data
        labels = [constraint.label or "" for constraint in constraints]
        for key, constraint in zip(_keys(common_key, labels), constraints, strict=True):
            # All that can be said of no observations is a total that they miss.
            if len(data) or _compares_finite_constants(constraint):
                self.written[key] = WrittenConstraint(with_reliable_atoms(constraint), Slot.of(data))


def _box_constraints(box: Box, request: _Request) -> list[BoxConstraints]:
    lower, upper = checked_limits(box, request.arm)
    key = request.key._replace(stratum="")
    columns = request.subset.columns
    return [
        BoxConstraints(key._replace(label="lower limits"), columns, -1, lower),
        BoxConstraints(key._replace(label="upper limits"), columns, 1, upper),
    ]


def _linear_constraints(linear: Linear, request: _Request) -> list[LinearConstraints]:
    terms, lower, upper, names = checked_rows(linear, request.arm)
    if not names:
        return []
    # A dual value is for a term's mean, whose denominator in the built-in sets is the total weight that they fix.
    is_built_in = request.scoped.is_declared("rows")
    fixes_total = is_built_in and np.all(terms[:, 0] == 1) and np.all(lower[..., 0] == upper[..., 0])
    denominators = lower[..., 0] if fixes_total else request.subset.data.size
    units = np.full(len(names), np.ravel(denominators)[0])
    keys = _keys(request.key, names)
    return [LinearConstraints.of(keys, terms, lower, upper, columns=request.subset.columns, units=units)]


def _lazy_constraints(lazy: Lazy, request: _Request) -> LazyConstraints:
    key = request.key._replace(label="lazy rows")
    find = functools.partial(_violated, lazy, request)
    may_hide = not request.scoped.is_declared("violated")
    return LazyConstraints(key, request.subset.columns, find, may_hide)


def _violated(lazy: Lazy, request: _Request, weights: Floats) -> tuple[sparse.csr_array, Floats]:
    with blamed_on(request.scoped):
        return checked_cuts(lazy, lazy.violated(weights, request.arm), request.arm)


def _empty_arm_error(request: _Request) -> ModelError:
    stratum = request.subset.label
    where = f"with {stratum}" if stratum else "there"
    return ModelError(
        f"{request.scoped.name} ties the arms together, and one of them has no observations {where}. "
        "Merge levels, or widen the query." + request.subset.data.sample.table.spelling_hint(request.scoped.split_by)
    )


def _keys(common_key: Key, labels: Sequence[str]) -> list[Key]:
    """A key for each constraint of a list.

    One with no label is known by its position. One with a label is known by how often that label came earlier, so it
    keeps its key if a resample's list is longer or shorter.
    """
    keys = []
    n_earlier: Counter[str] = Counter()
    for position, label in enumerate(labels, start=1):
        place = n_earlier[label] if label else position
        keys.append(common_key._replace(label=label, place=place))
        n_earlier[label] += 1
    return keys


def _compares_finite_constants(constraint: cp.Constraint) -> bool:
    if not constraint.size or constraint.variables():
        return False
    return all(np.isfinite(side.value).all() for side in constraint.args)


def _as_list(scoped: ScopedSet, returned: object) -> list[cp.Constraint]:
    """What a set's ``constraints`` returned, as a list of cvxpy constraints."""
    if returned is None:
        raise ModelError(f"The set {scoped.name} returned nothing. It must return a list of cvxpy constraints.")
    constraints = list(returned) if isinstance(returned, list | tuple | Iterator) else [returned]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            hint = _PANDAS_HINT if hasattr(constraint, "iloc") else ""
            raise ModelError(
                f"The set {scoped.name} returned a {type(constraint).__name__} where a cvxpy constraint belongs. "
                f"Return a list of comparisons that involve w, such as [w <= 2 * arm.nominal].{hint}"
            )
    return constraints
