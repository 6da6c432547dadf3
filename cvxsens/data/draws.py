"""Resamples, held as the number of times that each observation is drawn."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.sample import Sample


@dataclass(frozen=True, eq=False)
class Group:
    """The observations of one arm, in order of their outcome, and which of the sample's are its target population."""

    level: Hashable
    code: int
    label: str
    observations: Ints
    in_target: Bools
    offset: float
    """The part of each weight that is known: 1 if the arm belongs to a target population of everyone, and else 0."""
    weighted: bool
    with_outcome: Ints
    """The observations, less those that dropped out."""

    @property
    def name(self) -> str:
        """The label as a heading: ``qsmk = 1`` for "the arm qsmk = 1"."""
        return self.label.removeprefix("the ").removeprefix("arm ")

    @classmethod
    def of(cls, sample: Sample, code: int, label: str, target: int | None) -> Group:
        """``target`` is another arm's code, this arm's own (it then needs no weights), or None for everyone."""
        members = np.flatnonzero(sample.is_in_arm(code))
        observations = members[np.argsort(sample.outcome[members], kind="stable")]
        n_with_outcome = np.sum(sample.responded[observations])
        targets_everyone = target is None
        return cls(
            level=sample.levels[code],
            code=code,
            label=label,
            observations=observations,
            in_target=np.ones(sample.n, bool) if targets_everyone else sample.codes == target,
            offset=float(targets_everyone),
            weighted=target != code,
            with_outcome=observations[:n_with_outcome],
        )


class Draws:
    """A block of resamples, or the full sample as a block of one.

    A resample that lacks observations that the estimand needs is marked in ``lost`` and stands in as the full sample,
    so that arithmetic on the whole block stays finite.
    """

    def __init__(
        self, sample: Sample, groups: Sequence[Group], seed: int | None = None, numbers: Sequence[int] = (0,)
    ) -> None:
        self.sample = sample
        self.seed = seed
        self.numbers = numbers
        self.counts: Floats = np.ones((len(numbers), sample.n))
        self.lost: dict[int, str] = {}
        if seed is None:
            return
        for b, number in enumerate(numbers):
            self.counts[b] = sample.scheme.counts(_generator(seed, number))
        for group in groups:
            self._mark_lost(group)
        self.counts[list(self.lost)] = 1.0

    def _mark_lost(self, group: Group) -> None:
        n_in_arm = self.counts @ self.sample.is_in_arm(group.code)
        n_in_target = self.counts @ group.in_target
        is_lost = (n_in_arm == 0) | (n_in_target == 0)
        for b in np.flatnonzero(is_lost).tolist():
            self.lost[b] = f"The resample has no observations in {group.label}, or none in its target population."

    def of(self, table: Sample) -> Draws:
        """The same resamples in another table, whose scheme draws the same units."""
        return Draws(table, (), self.seed, self.numbers)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def is_full(self) -> bool:
        return self.seed is None

    @cached_property
    def weights_per_copy(self) -> Floats:
        """The sample weight of one copy of each observation."""
        if self.is_full:
            return self.sample.sample_weights
        return self.sample.sample_weights * self.sample.scheme.inflation

    @cached_property
    def sample_weights(self) -> Floats:
        if np.all(self.weights_per_copy == 1):
            return self.counts
        return self.counts * self.weights_per_copy

    def rows(self, b: int) -> Ints:
        """The observations of one resample, repeated and in the order drawn."""
        if self.seed is None or b in self.lost:
            return np.arange(self.sample.n)
        return self.sample.scheme.rows(_generator(self.seed, self.numbers[b]))


def _generator(seed: int, number: int) -> np.random.Generator:
    """The random stream of one resample, which is that of ``default_rng([seed, number])``."""
    if seed >= 2**32:
        return np.random.default_rng([seed, number])
    # From an array of 32-bit words, the same stream starts in half the time.
    words = np.array([seed, number], np.uint32)
    return np.random.Generator(np.random.PCG64(words))
