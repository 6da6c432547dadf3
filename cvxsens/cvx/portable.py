"""Lets lambdas, and functions defined in a notebook, travel inside objects that plain `pickle` handles."""

from __future__ import annotations

import io
from typing import Generic, TypeVar

import cloudpickle
from cvxpy.lin_ops import lin_utils

T = TypeVar("T")


class Portable(Generic[T]):
    """Holds a value that is pickled by its code, not by its name. Two holders are equal if they hold one object."""

    def __init__(self, value: T) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Portable) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)

    def __repr__(self) -> str:
        name = getattr(self.value, "__name__", None)
        if name:
            return name
        return " ".join(repr(self.value).split())

    def __reduce__(self) -> tuple[object, ...]:
        file = io.BytesIO()
        _Pickler(file).dump(self.value)
        return _load, (file.getvalue(), lin_utils.ID_COUNTER.count)


class _Pickler(cloudpickle.Pickler):
    """Pickles inner holders in the same stream, so that what two of them share, such as a Parameter, stays shared."""

    def reducer_override(self, obj: object) -> object:
        if isinstance(obj, Portable):
            return Portable, (obj.value,)
        return super().reducer_override(obj)


def _load(pickled: bytes, cvxpy_ids_used: int) -> Portable[object]:
    # cvxpy tells variables apart by a counter, so a new one here must not take the number of one that just arrived.
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, cvxpy_ids_used)
    return Portable(cloudpickle.loads(pickled))
