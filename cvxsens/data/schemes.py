"""How a resample is drawn: by observations, by clusters, or within strata."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats, Ints, positions_by_code
from cvxsens.data.table import Table, in_any, plain_label
from cvxsens.errors import DataError, listing


class Scheme:
    """Draws sampling units: clusters if there are any, else observations. Both are numbered by first appearance.

    Without strata it draws as many units as there are, with replacement. With them it follows Rao and Wu: of a
    stratum's ``m`` units draw ``m - 1``, and multiply their weights by ``m / (m - 1)``. Drawing all ``m`` would shrink
    the variance by ``(m - 1) / m``, which is a half with two clusters a stratum.
    """

    inflation: Floats | float = 1.0
    """What a resample multiplies each observation's sample weight by."""

    def __init__(self, n: int, clusters: Ints | None, strata: Ints | None = None, emptied: Sequence[int] = ()) -> None:
        """``emptied`` has the stratum of each further cluster that was sampled, but has no observation left."""
        self.clusters, self.strata = clusters, strata
        self.n_units = n if clusters is None else int(clusters.max()) + 1 + len(emptied)
        self.stratum_of_unit = np.zeros(self.n_units, int)
        if strata is not None:
            of_unit = strata if clusters is None else strata[np.unique(clusters, return_index=True)[1]]
            self.stratum_of_unit = of_unit = np.append(of_unit, np.array(emptied, int))
            self.sizes = sizes = np.bincount(of_unit)
            self.inflation = (sizes / np.maximum(sizes - 1, 1))[strata]
            self._by_stratum = np.argsort(of_unit, kind="stable")
            self._starts, self._choices = np.repeat(np.cumsum(sizes) - sizes, sizes - 1), np.repeat(sizes, sizes - 1)

    def units(self, rng: np.random.Generator) -> Ints:
        """The units of one resample, in the order drawn."""
        if self.strata is None:
            return rng.integers(0, self.n_units, self.n_units)
        return self._by_stratum[self._starts + rng.integers(0, self._choices)]

    def counts(self, rng: np.random.Generator) -> Ints:
        counts = np.bincount(self.units(rng), minlength=self.n_units)
        return counts if self.clusters is None else counts[self.clusters]

    def rows(self, rng: np.random.Generator) -> Ints:
        units = self.units(rng)
        return units if self.clusters is None else np.concatenate([self._members[unit] for unit in units])

    @cached_property
    def _members(self) -> list[Ints]:
        return positions_by_code(np.asarray(self.clusters), self.n_units)


def scheme_for(table: Table, whole: Table, cluster: Hashable | None, strata: Hashable | None) -> Scheme:
    """``table`` has the observations analysed, and ``whole`` also those that were dropped."""
    clusters = None if cluster is None else identifiers(table, cluster, "cluster")[0]
    if strata is None:
        if clusters is not None and not clusters.any():
            raise DataError(
                f"The cluster {cluster!r} has one value, so there is nothing to resample. Name another column."
            )
        return Scheme(len(table), clusters)
    codes, labels = identifiers(table, strata, "stratum")
    # Surveys number their clusters afresh in each stratum.
    clusters = None if clusters is None else pd.factorize(codes * len(table) + clusters)[0]
    # An emptied cluster's total of 0 is part of the variance between clusters, so it stays in the design.
    lost = (
        []
        if cluster is None or whole is table
        else _clusters(whole, strata, cluster) - _clusters(table, strata, cluster)
    )
    places = {label: place for place, label in enumerate(labels)}
    scheme = Scheme(len(table), clusters, codes, sorted(places[label] for label, _ in lost if label in places))
    if lone := [labels[code] for code in np.flatnonzero(scheme.sizes < 2)]:
        raise DataError(
            f"A stratum with one {'observation' if cluster is None else 'cluster'} cannot be resampled, and among the "
            f"observations analysed {strata!r} has such strata: {listing(lone)}. Merge each with a similar stratum."
            + table.spelling_hint([strata])
        )
    return scheme


def _clusters(table: Table, strata: Hashable, cluster: Hashable) -> set[tuple[str, str]]:
    """The labels of each stratum and cluster."""
    known = table.where(~in_any(table.missing([strata, cluster]), len(table)))
    found = (identifiers(known, name, "column") for name in (strata, cluster))
    return set(zip(*(np.array(labels, object)[codes] for codes, labels in found), strict=True))


def identifiers(table: Table, name: Hashable, role: str) -> tuple[Ints, list[str]]:
    """Each observation's code, by first appearance, and the labels."""
    # The raw column, because long identifiers would collide as floats.
    try:
        codes, labels = pd.factorize(table.raw(name))
    except TypeError:
        raise DataError(f"The {role} {name!r} must hold one number or label in each row.") from None
    if pd.api.types.infer_dtype(np.asarray(labels)) == "boolean":
        return np.asarray(codes), [str(label) for label in labels]
    # Joined files mix 7, 7.0 and '7' in one column.
    merged, labels = pd.factorize(pd.Series([str(plain_label(label)).strip() for label in labels]))
    return np.asarray(merged[codes]), list(labels)
