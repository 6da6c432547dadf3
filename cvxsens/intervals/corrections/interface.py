"""What every correction to the percentile interval offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from cvxsens.arrays import Floats, Ints
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.intervals.replicates import Replicates


class Correction(ABC):
    """A change to the percentile interval, for a case in which that covers too rarely.

    Its constructor plans it on the full sample. It is then sent to the workers, so it must keep no cvxpy program.
    """

    name: ClassVar[str]
    method: ClassVar[str]
    """What it does, to follow "The interval was widened" in a methods section."""

    @abstractmethod
    def reason(self, places: Sequence[int]) -> str:
        """Why it applies to any of these arms, to follow "because"; empty if it does not."""

    def in_resamples(self, endpoint: Endpoint, numbers: Ints) -> Floats | None:
        """The endpoint's corrected means in the resamples with these numbers; None if it leaves them to others."""
        return None

    def after_resamples(self, replicates: Replicates) -> None:  # noqa: B027
        """Change the corrected means once all the resamples have been solved."""


def stream(seed: int, *purpose: int) -> np.random.Generator:
    """Random numbers that are independent of every resample's, and of those for any other purpose."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))
