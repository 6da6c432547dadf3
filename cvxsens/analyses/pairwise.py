"""The effect of each treatment level against each other."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence

from cvxsens.analyses.tables import Comparison
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import effect_words, every_level, make_estimand
from cvxsens.data.sample import Sample
from cvxsens.data.treatment import find_level
from cvxsens.errors import ModelError


def pairs_of_levels(arms: Arms, effect: str, pairs: object) -> tuple[Arms, list[Comparison]]:
    """The arms for the treatment levels' means over the whole sample, and a comparison for each pair of them."""
    sample = arms.sample
    if sample.roles.treatment is None or any(group.offset != 1 for group in arms.groups):
        raise ModelError(
            "pairwise compares treatment levels over all observations. Build the study with 'ate' or a Contrast."
        )
    if len(sample.levels) == 1:
        raise ModelError("pairwise compares strategies, and this study has only one. Give its Policy a second rule.")
    code_pairs = _every_pair(sample) if pairs is None else _named_pairs(sample, pairs)
    if not code_pairs:
        raise ModelError(f"pairs must be a list of (first, second) levels, not {pairs!r}.")
    if any(first == second for first, second in code_pairs):
        raise ModelError("Each of the pairs must name two different levels.")

    codes = sorted({code for pair in code_pairs for code in pair})
    words = f"{effect_words(sample, arms.measure)}{arms.population.suffix}, the first level against the second"
    comparisons = []
    for first, second in code_pairs:
        places = [codes.index(first), codes.index(second)]
        estimand = make_estimand(sample, arms.measure, places, [1.0, -1.0], effect, words)
        first_columns: dict[str, Hashable] = {"first": sample.levels[first], "second": sample.levels[second]}
        comparisons.append(Comparison(estimand, first_columns))
    groups = tuple(group for group in every_level(sample) if group.code in codes)
    return arms.of_groups(groups), comparisons


def _every_pair(sample: Sample) -> list[tuple[int, int]]:
    """The codes of the treated level and the other, or else of each level and each earlier one."""
    if sample.treated is not None:
        return [(sample.treated, 1 - sample.treated)]
    codes = range(len(sample.levels))
    return [(later, earlier) for earlier, later in itertools.combinations(codes, 2)]


def _named_pairs(sample: Sample, pairs: object) -> list[tuple[int, int]]:
    """The codes of the levels that the user named. There are none if the argument is not a list of pairs."""
    if not isinstance(pairs, Sequence):
        return []
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        return []
    levels = sample.levels
    return [(find_level(first, levels, "pairs"), find_level(second, levels, "pairs")) for first, second in pairs]
