"""Helpers for dictionaries and slices that every layer needs."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeVar

T = TypeVar("T")


def grouped(pairs: Iterable[tuple[Any, T]]) -> dict[Any, list[T]]:
    """From pairs of a key and a value, each key's values. Keys and values keep their order."""
    groups: dict[Any, list[T]] = {}
    for key, value in pairs:
        groups.setdefault(key, []).append(value)
    return groups


def consecutive(lengths: Iterable[int]) -> list[slice]:
    """Where parts of these lengths lie once they are joined."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
