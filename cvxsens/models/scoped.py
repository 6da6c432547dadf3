"""A model taken apart into its plain sets, the keys of their constraints, and what is known before any is stated."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from cvxsens.arms.arm_data import ArmData
from cvxsens.arms.held_fixed import HeldFixed
from cvxsens.data.draws import Group
from cvxsens.data.sample import Sample
from cvxsens.errors import ModelError, listing
from cvxsens.models.base import Confined, ConstraintSet, Intersection, name_of
from cvxsens.models.declarations import BallShape, Declaration, RatioRange, declared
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
        return declared(self.set, method) is not None

    @cached_property
    def declarations(self) -> list[Declaration]:
        """The declarations of those of its methods that have one."""
        declarations = [declared(self.set, method) for method in self.methods]
        return [declaration for declaration in declarations if declaration is not None]

    @property
    def ratios(self) -> RatioRange | None:
        """The range in which it holds every observation's odds ratio, if it declares one."""
        for declaration in self.declarations:
            if declaration.ratios is not None:
                return declaration.ratios(self.set)
        return None

    @property
    def ball(self) -> BallShape | None:
        """The ball that it is, if it declares one."""
        for declaration in self.declarations:
            if declaration.ball is not None:
                return declaration.ball(self.set)
        return None

    @property
    def kink(self) -> float | None:
        """The fitted inverse probability at which its box constraints are not smooth, if it declares one."""
        for declaration in self.declarations:
            if declaration.kink is not None:
                return declaration.kink(self.set)
        return None

    @property
    def cross_fitted(self) -> ConstraintSet | None:
        """The same plain set with its fitted terms cross-fitted, or None if that would change nothing."""
        for declaration in self.declarations:
            if declaration.cross_fitted is not None:
                return declaration.cross_fitted(self.set)
        return None

    @property
    def has_exempt_totals(self) -> bool:
        """Whether its linear constraints are too few to harm the confidence interval."""
        return any(declaration.exempt_totals for declaration in self.declarations)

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
    """The sets that constrain an arm. None does if the estimand does not weight the arm."""
    return [scoped for scoped in sets if scoped.arm_code(sample) in (None, group.code) and group.weighted]


def has_joint_set(sets: Iterable[ScopedSet]) -> bool:
    return any(scoped.is_joint for scoped in sets)


def stated_together(
    sets: Sequence[ScopedSet], sample: Sample, groups: Sequence[Group]
) -> list[tuple[Sequence[ScopedSet], Sequence[Group]]]:
    """The arms in lists that must be stated at once, each with its sets. A joint set sees all arms."""
    if has_joint_set(sets):
        return [(sets, groups)]
    return [(holding_in(sets, sample, group), [group]) for group in groups]


def take_counts(sets: Iterable[ScopedSet]) -> bool:
    """Whether an observation's count in a resample may stand in for its copies."""
    return all(scoped.is_declared(method) for scoped in sets for method in scoped.methods)


def take_blocks(sets: Sequence[ScopedSet]) -> bool:
    """Whether the sets can be stated for a whole block of resamples at once."""
    if lone_ball(sets) is not None:
        return True
    return take_counts(sets) and all(declaration.blocks for scoped in sets for declaration in scoped.declarations)


def odds_ratio_limits(sets: Sequence[ScopedSet]) -> RatioRange | None:
    """The range of every observation's odds ratio, if the sets say no more than that."""
    ranges = []
    for scoped in sets:
        ratios = scoped.ratios
        if ratios is None or not scoped.is_whole or len(scoped.methods) > 1:
            return None
        ranges.append(ratios)
    if not ranges:
        return None
    return RatioRange(max(ratios.least for ratios in ranges), min(ratios.most for ratios in ranges))


def lone_ball(sets: Sequence[ScopedSet]) -> BallShape | None:
    """The ball's shape, if the sets are a single ball over all of an arm's observations."""
    if len(sets) == 1 and sets[0].is_whole:
        return sets[0].ball
    return None
