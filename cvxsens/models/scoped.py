"""A model taken apart into its plain sets, the keys of their constraints, and what is known before any is stated."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.held_fixed import HeldFixed
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample
from cvxsens.errors import ModelError, listing
from cvxsens.models.base import Confined, ConstraintSet, Intersection, name_of
from cvxsens.models.declarations import BallShape, declared
from cvxsens.models.function import JointSet
from cvxsens.models.scopes import OnArm, Scope, Subset, Within, subsets_of
from cvxsens.models.structure import STATING_METHODS, Structured


class Key(NamedTuple):
    """Names a constraint in the same way in every resample.

    ``number`` is that of its `ScopedSet`, ``level`` its arm's (None for a joint set), ``stage`` the stage whose
    weights it limits, and ``stratum`` its level under ``.within``. ``place``
    tells apart the set's constraints that have the same ``label``, or none.
    """

    number: int
    level: Hashable
    stage: str
    stratum: str
    label: str
    place: int = 0

    @property
    def term(self) -> str:
        return ": ".join(filter(None, [self.stratum, self.label or f"constraint {self.place}"]))


@dataclass(frozen=True, eq=False)
class ScopedSet:
    """A plain set, with its ``number`` in the model and the scopes that confine it, the innermost first."""

    number: int
    set: ConstraintSet
    scopes: tuple[Scope, ...]
    held_fixed: HeldFixed

    def subsets(self, arm: ArmData) -> list[Subset]:
        """The parts of an arm in each of which the set holds."""
        return subsets_of(self.scopes, arm, self.held_fixed)

    @cached_property
    def name(self) -> str:
        """For use beside an arm's level, so without ``.on``."""
        return name_of(self.set) + "".join(repr(scope) for scope in self.scopes if not isinstance(scope, OnArm))

    @property
    def assumption(self) -> str:
        name = name_of(self.set) + "".join(map(repr, self.scopes))
        return f"{name}: {self.set.assumption}" if self.set.assumption else name

    @property
    def is_joint(self) -> bool:
        return isinstance(self.set, JointSet)

    @cached_property
    def is_whole(self) -> bool:
        """Whether it holds for every observation of the arms that it holds in."""
        return all(isinstance(scope, OnArm) for scope in self.scopes)

    @property
    def split_by(self) -> list[Hashable]:
        """The columns of its ``.within``."""
        return [name for scope in self.scopes if isinstance(scope, Within) for name in scope.columns]

    @cached_property
    def methods(self) -> tuple[str, ...]:
        """The methods that state it. One that overrides ``constraints`` is taken at that method's word."""
        if type(self.set).constraints is not Structured.constraints:
            return ("constraints",)
        return tuple(name for base, name in STATING_METHODS.items() if isinstance(self.set, base))

    def is_declared(self, method: str) -> bool:
        return declared(getattr(self.set, method)) is not None

    def promised(self, name: str) -> Any:
        """What one of its methods `declares` under this name, for this set; None if none does."""
        found = (getattr(declared(getattr(self.set, method)), name, None) for method in self.methods)
        promise = next(filter(None, found), None)
        return promise(self.set) if callable(promise) else promise

    def arm_code(self, sample: Sample) -> int | None:
        """The one arm that it is confined to, if it is."""
        arms = [scope for scope in self.scopes if isinstance(scope, OnArm)]
        codes = {scope.code(sample) for scope in arms}
        if len(codes) > 1:
            raise ModelError(
                f"{self.name} is confined to {listing(repr(scope.level) for scope in arms)} at once, so it holds "
                "nowhere. Use one .on for each."
            )
        if codes and self.is_joint:
            raise ModelError(f"{self.name} ties the arms together, so .on cannot confine it to one. Leave .on out.")
        return codes.pop() if codes else None


def scoped_sets(model: ConstraintSet, held_fixed: Sequence[HeldFixed] = ()) -> list[ScopedSet]:
    """``held_fixed`` has what each set worked out on the full sample, if the model has been stated there."""
    parts = list(_plain_parts(model, ()))
    if len(held_fixed) != len(parts):
        held_fixed = [HeldFixed() for _ in parts]
    return [ScopedSet(number, plain, scopes, held_fixed[number]) for number, (plain, scopes) in enumerate(parts)]


def _plain_parts(model: ConstraintSet, scopes: tuple[Scope, ...]) -> Iterator[tuple[ConstraintSet, tuple[Scope, ...]]]:
    if isinstance(model, Intersection):
        for member in model.members:
            yield from _plain_parts(member, scopes)
    elif isinstance(model, Confined):
        yield from _plain_parts(model.inner, (model.scope, *scopes))
    else:
        yield model, scopes


def holding_in(sets: Iterable[ScopedSet], sample: Sample, group: Group) -> list[ScopedSet]:
    return [each for each in sets if each.arm_code(sample) in (None, group.code) and group.weighted]


def has_joint_set(sets: Iterable[ScopedSet]) -> bool:
    return any(each.is_joint for each in sets)


def stated_together(
    sets: Sequence[ScopedSet], sample: Sample, groups: Sequence[Group]
) -> list[tuple[Sequence[ScopedSet], Sequence[Group]]]:
    """The arms in lists that must be stated at once, each with its sets. A joint set sees all arms."""
    return [(sets, groups)] if has_joint_set(sets) else [(holding_in(sets, sample, each), [each]) for each in groups]


def take_counts(sets: Iterable[ScopedSet]) -> bool:
    """Whether an observation's count in a resample may stand in for its copies."""
    return all(each.is_declared(method) for each in sets for method in each.methods)


def take_blocks(sets: Sequence[ScopedSet]) -> bool:
    """Whether the sets can be stated for a whole block of resamples at once."""
    methods = (getattr(each.set, method) for each in sets for method in each.methods)
    return all(getattr(declared(method), "blocks", False) for method in methods) or lone_ball(sets) is not None


def odds_ratio_limits(sets: Sequence[ScopedSet]) -> tuple[float, float] | None:
    """The limits on every observation's odds ratio, if the sets say no more than that."""
    found = [each.promised("ratios") if each.is_whole and len(each.methods) == 1 else None for each in sets]
    return (max(each[0] for each in found), min(each[1] for each in found)) if found and all(found) else None  # type: ignore[index]


def lone_ball(sets: Sequence[ScopedSet]) -> BallShape | None:
    """Its shape, if the sets are one ball."""
    return sets[0].promised("ball") if len(sets) == 1 and sets[0].is_whole else None
