"""Folds for cross-fitting, and the order in which a learner sees observations. Both depend on data values alone.

A *cell* is a set of observations with the same inputs. A *unit* is a cluster, or with no clusters, an observation.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cvxsens.arrays import Bools, Floats, Ints
from cvxsens.data.sample import Sample
from cvxsens.errors import ModelError, argument

_SMALL_CELL = 10
_MIXED_ARMS = -1

_Hashes = NDArray[np.uint64]


def assign_folds(
    sample: Sample,
    inputs: Floats,
    observations: Ints,
    n_folds: int,
    counts: Floats | None = None,
    seed: int | None = None,
) -> Ints:
    """A fold for each of ``observations``, whatever their order, and the order and scale of the terms.

    A cluster stays in one fold. With a ``seed`` the folds are random, and each arm is spread evenly over them.
    """
    if n_folds == 1:
        return np.zeros(len(observations), int)
    cells, cell_of = np.unique(inputs[observations], axis=0, return_inverse=True)
    cell_hashes = _hash_cells(cells)
    codes = sample.codes[observations]
    outcome = np.nan_to_num(sample.outcome[observations])
    tie_breakers = [sample.sample_weights[observations], outcome, codes]
    if sample.clusters is None and seed is None:
        copies = None if counts is None else counts[observations]
        return _positions_by_cell(cell_hashes, cell_of, copies, tie_breakers) % n_folds

    unit_of = np.arange(len(observations)) if sample.clusters is None else _ranks(sample.clusters[observations])
    order = _order_units(cell_hashes, cell_of, unit_of, tie_breakers)
    if seed is not None:
        order = np.random.default_rng(seed).permutation(order)
    order = _group_by_arm(order, unit_of, codes)
    positions = np.argsort(order)
    return positions[unit_of] % n_folds


def random_folds(sample: Sample, generator: np.random.Generator, n_folds: int) -> Ints:
    """A fold for each observation, by its place in the table and not by its values. A cluster stays in one fold."""
    folds = generator.permutation(sample.scheme.n_units) % n_folds
    return folds if sample.clusters is None else folds[sample.clusters]


def splits(folds: Ints, n_folds: int) -> list[tuple[Bools, Bools]]:
    """Masks of the observations to fit and the observations to predict. One fold means no cross-fitting."""
    if n_folds == 1:
        everyone = np.ones(len(folds), bool)
        return [(everyone, everyone)]
    distinct = np.unique(folds)
    if len(distinct) < 2:
        raise ModelError(
            "There are too few distinct observations or clusters to cross-fit. Use " + argument("folds", 1) + "."
        )
    return [(folds != fold, folds == fold) for fold in distinct]


def shuffled(columns: list[np.ndarray], clusters: Ints | None, seed: int) -> Ints:
    """A random order of observations that keeps each cluster contiguous and does not depend on the table's order."""
    rng = np.random.default_rng(seed)
    if clusters is None:
        return rng.permutation(np.lexsort(columns))
    ranks = _joint_ranks(columns)
    cluster_of = _ranks(clusters)
    sorted_clusters = np.argsort(_hash_units(ranks, cluster_of))
    shuffled_clusters = rng.permutation(sorted_clusters)
    cluster_positions = np.argsort(shuffled_clusters)[cluster_of]
    # Shuffle all the observations, and then gather each cluster without changing the order within it.
    order = rng.permutation(np.lexsort((ranks, cluster_positions)))
    gathered = np.argsort(cluster_positions[order], kind="stable")
    return order[gathered]


def _positions_by_cell(
    cell_hashes: _Hashes, cell_of: Ints, copies: Floats | None, tie_breakers: list[np.ndarray]
) -> Ints:
    """Each observation's position in the sequence that is dealt to the folds.

    A small cell has one position, which keeps all copies of an observation in one fold. A large cell, as categorical
    inputs give, is spread over the folds so that each has some of it to learn from.
    """
    cell_order = np.argsort(cell_hashes, kind="stable")
    positions = np.argsort(cell_order)[cell_of]
    cell_sizes = np.bincount(cell_of, copies)
    in_large_cells = np.flatnonzero(cell_sizes[cell_of] > _SMALL_CELL)
    sort_keys = [key[in_large_cells] for key in [*tie_breakers, positions]]
    in_order = in_large_cells[np.lexsort(sort_keys)]
    positions[in_order] = np.arange(len(in_order))
    return positions


def _order_units(cell_hashes: _Hashes, cell_of: Ints, unit_of: Ints, tie_breakers: list[np.ndarray]) -> Ints:
    """The units, sorted by a hash of the cells that they meet, and then by a hash of all their values."""
    n_cells = len(cell_hashes)
    pairs = np.unique(unit_of * n_cells + cell_of)
    unit_of_pair, cell_of_pair = np.divmod(pairs, n_cells)
    by_cells = _hash_units(cell_hashes[cell_of_pair], unit_of_pair)
    ranks = _joint_ranks([*tie_breakers, cell_of])
    by_values = _hash_units(ranks, unit_of)
    return np.lexsort((by_values, by_cells))


def _group_by_arm(order: Ints, unit_of: Ints, codes: Ints) -> Ints:
    """Gather the units of each arm, which stratifies the folds. Clusters that span several arms form one more group.

    The groups come in order of first appearance, so that the arms' labels do not matter.
    """
    arm_of_unit = np.empty(len(order), int)
    arm_of_unit[unit_of] = codes
    is_in_another_arm = arm_of_unit[unit_of] != codes
    arm_of_unit[unit_of[is_in_another_arm]] = _MIXED_ARMS
    _, first_appearances, group_of = np.unique(arm_of_unit[order], return_index=True, return_inverse=True)
    gathered = np.argsort(first_appearances[group_of], kind="stable")
    return order[gathered]


def _ranks(values: np.ndarray) -> Ints:
    _, ranks = np.unique(values, return_inverse=True)
    return ranks


def _joint_ranks(columns: Sequence[np.ndarray]) -> Ints:
    """Each observation's rank in lexicographic order. Equal observations have equal ranks."""
    order = np.lexsort(columns)
    differs_from_previous = np.zeros(len(order), bool)
    for column in columns:
        in_order = column[order]
        differs_from_previous[1:] |= in_order[1:] != in_order[:-1]
    ranks = np.empty(len(order), int)
    ranks[order] = np.cumsum(differs_from_previous)
    return ranks


def _hash_cells(cells: Floats) -> _Hashes:
    """A hash of each cell. It is a sum over the columns' ranks, so their order and scale do not matter."""
    hashes = np.zeros(len(cells), np.uint64)
    for column in cells.T:
        ranks = _ranks(column).astype(np.uint64)
        column_hash = _hash(ranks.sum(keepdims=True))
        hashes += _hash(ranks + column_hash)
    return hashes


def _hash_units(keys: Ints, unit_of: Ints) -> _Hashes:
    """A hash of each unit from the keys of its members, whatever their order."""
    hashes = np.zeros(unit_of.max() + 1, np.uint64)
    np.add.at(hashes, unit_of, _hash(keys.astype(np.uint64)))
    return hashes


def _hash(values: _Hashes) -> _Hashes:
    for odd_multiplier in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        values = (values + np.uint64(1)) * np.uint64(odd_multiplier)
        values ^= values >> np.uint64(32)
    return values
