"""How a resample is drawn: by observations, by clusters, or within strata."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from cvxsens.arrays import Floats, Ints, positions_by_code
from cvxsens.data.columns import label_text
from cvxsens.data.table import Table, in_any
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
        self.clusters = clusters
        self.strata = strata
        self.n_units = n
        if clusters is not None:
            self.n_units = int(clusters.max()) + 1 + len(emptied)
        self.stratum_of_unit = np.zeros(self.n_units, int)
        if strata is not None:
            self._stratify(strata, emptied)

    def _stratify(self, strata: Ints, emptied: Sequence[int]) -> None:
        stratum_of_unit = strata
        if self.clusters is not None:
            _, first_members = np.unique(self.clusters, return_index=True)
            stratum_of_unit = strata[first_members]
        self.stratum_of_unit = np.append(stratum_of_unit, np.array(emptied, int))
        self.sizes = np.bincount(self.stratum_of_unit)
        n_draws = self.sizes - 1
        inflation = self.sizes / np.maximum(n_draws, 1)
        self.inflation = inflation[strata]

        # With the units in order of stratum, each draw picks one of its stratum's choices, counted from its start.
        self._by_stratum = np.argsort(self.stratum_of_unit, kind="stable")
        starts = np.cumsum(self.sizes) - self.sizes
        self._starts = np.repeat(starts, n_draws)
        self._choices = np.repeat(self.sizes, n_draws)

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
        if self.clusters is None:
            return units
        return np.concatenate([self._members[unit] for unit in units])

    @cached_property
    def _members(self) -> list[Ints]:
        return positions_by_code(np.asarray(self.clusters), self.n_units)


class SeparateSchemes(Scheme):
    """A study's scheme, followed by the rows of another table, which are drawn apart from it or else held fixed."""

    def __init__(self, of_study: Scheme, n_in_study: int, n_others: int, draws_others: bool) -> None:
        self._of_study = of_study
        self._of_others = Scheme(n_others, None)
        self._draws_others = draws_others
        self.n_units = of_study.n_units + n_others
        self.strata = None
        self.clusters = None
        if of_study.clusters is not None:
            self.clusters = np.concatenate([of_study.clusters, np.arange(of_study.n_units, self.n_units)])
        self.inflation = np.concatenate([np.broadcast_to(of_study.inflation, n_in_study), np.ones(n_others)])

    def counts(self, rng: np.random.Generator) -> Ints:
        """The study comes first in the random stream, so its counts are those that its own scheme gives."""
        in_study = self._of_study.counts(rng)
        others = self._of_others.counts(rng) if self._draws_others else np.ones(self._of_others.n_units, int)
        return np.concatenate([in_study, others])


class RowsOfPeople(Scheme):
    """Draws people by their own scheme, each with all their rows."""

    def __init__(self, of_people: Scheme, person: Ints) -> None:
        self._of_people = of_people
        self._person = person
        self.n_units = of_people.n_units
        self.strata = None
        self.clusters = person if of_people.clusters is None else of_people.clusters[person]
        if isinstance(of_people.inflation, np.ndarray):
            self.inflation = of_people.inflation[person]

    def counts(self, rng: np.random.Generator) -> Ints:
        return self._of_people.counts(rng)[self._person]


def scheme_for(table: Table, whole: Table, cluster: Hashable | None, strata: Hashable | None) -> Scheme:
    """``table`` has the observations analysed, and ``whole`` also those that were dropped."""
    clusters = None
    if cluster is not None:
        clusters, _ = identifiers(table, cluster, "cluster")
    if strata is None:
        if clusters is not None and not clusters.any():
            raise DataError(
                f"The cluster {cluster!r} has one value, so there is nothing to resample. Name another column."
            )
        return Scheme(len(table), clusters)

    stratum_codes, stratum_labels = identifiers(table, strata, "stratum")
    emptied: list[int] = []
    if clusters is not None:
        # Surveys number their clusters afresh in each stratum.
        clusters, _ = pd.factorize(stratum_codes * len(table) + clusters)
        emptied = _strata_of_emptied_clusters(table, whole, cluster, strata, stratum_labels)
    scheme = Scheme(len(table), clusters, stratum_codes, emptied)

    too_small = [stratum_labels[code] for code in np.flatnonzero(scheme.sizes < 2)]
    if too_small:
        unit = "observation" if cluster is None else "cluster"
        raise DataError(
            f"A stratum with one {unit} cannot be resampled, and among the observations analysed {strata!r} has such "
            f"strata: {listing(too_small)}. Merge each with a similar stratum." + table.spelling_hint([strata])
        )
    return scheme


def _strata_of_emptied_clusters(
    table: Table, whole: Table, cluster: Hashable, strata: Hashable, stratum_labels: list[str]
) -> list[int]:
    """An emptied cluster's total of 0 is part of the variance between clusters, so it stays in the design."""
    if whole is table:
        return []
    emptied = _clusters(whole, strata, cluster) - _clusters(table, strata, cluster)
    code_of = {label: code for code, label in enumerate(stratum_labels)}
    return sorted(code_of[stratum] for stratum, _ in emptied if stratum in code_of)


def _clusters(table: Table, strata: Hashable, cluster: Hashable) -> set[tuple[str, str]]:
    """Each cluster, as the label of its stratum and its own."""
    gaps = table.missing([strata, cluster])
    known = table.where(~in_any(gaps, len(table)))
    return set(zip(_labels(known, strata), _labels(known, cluster), strict=True))


def _labels(table: Table, name: Hashable) -> list[str]:
    codes, labels = identifiers(table, name, "column")
    return [labels[code] for code in codes]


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
    texts = [label_text(label) for label in labels]
    code_of_text, distinct_texts = pd.factorize(pd.Series(texts))
    return np.asarray(code_of_text[codes]), list(distinct_texts)
