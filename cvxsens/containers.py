"""Helpers for dictionaries and slices that every layer needs."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import TypeVar

K = TypeVar("K")
V = TypeVar("V")


def grouped(pairs: Iterable[tuple[K, V]]) -> dict[K, list[V]]:
    """From pairs of a key and a value, each key's values. Keys and values keep their order."""
    groups: dict[K, list[V]] = {}
    for key, value in pairs:
        groups.setdefault(key, []).append(value)
    return groups


def consecutive(lengths: Iterable[int]) -> list[slice]:
    """Where parts of these lengths lie once they are joined."""
    edges = accumulate(lengths, initial=0)
    return [slice(start, stop) for start, stop in pairwise(edges)]
