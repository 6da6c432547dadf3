"""Signs that a bound rests on a few extreme observations."""

from __future__ import annotations

import numpy as np

from cvxsens.arrays import Floats
from cvxsens.endpoints.endpoint import Endpoint


def tail_length(values: Floats, sample_weights: Floats) -> float:
    """The skewness, in units of ``0.1 * sqrt(n)``. Above 1, the upper tail is too long for a mean to be normal."""
    shares = sample_weights / sample_weights.sum()
    deviations = values - shares @ values
    variance = shares @ deviations**2
    if not variance > 0:
        return 0.0
    skewness = (shares * deviations**2) @ deviations / variance**1.5
    return float(skewness / (0.1 * np.sqrt(len(values))))


def even_among_ties(amounts: Floats, sizes: Floats, values: Floats) -> Floats:
    """Each amount for a unit of size, pooled with those of the same value, which solvers may treat unalike."""
    _, ties = np.unique(values, return_inverse=True)
    pooled = np.bincount(ties, amounts) / np.bincount(ties, sizes)
    return pooled[ties]


def rests_on_few_observations(endpoint: Endpoint) -> bool:
    """Whether a few observations, with no upper limit of their own, take most of the weight that the set can move."""
    program = endpoint.program
    region = program.region
    combined = endpoint.solution.combined
    n_few = 3 + sum(not program.is_exempt(key) for key in region.dense.keys)
    if combined is None or region.n < 10 * n_few:
        return False
    low, high = region.combined_box
    is_unlimited = high[0] >= region.size[0] / 2
    if not is_unlimited.any():
        return False
    baseline = low[0]
    if "nominal" in program.reads:
        baseline = np.concatenate([block.sample_weights * block.nominal for block in program.blocks])
    n_averaged = sum(map(len, program.arms))  # Any later weights are those of later stages.
    values = program.objective.averaged[0, :n_averaged]
    rises = even_among_ties((combined[0] - baseline)[:n_averaged], np.ones(n_averaged), values)
    rises = np.maximum(rises, 0.0)
    most_raised = np.argsort(rises)[-n_few:]
    taken_by_few = rises[most_raised] @ is_unlimited[most_raised]
    return bool(taken_by_few > max(0.9 * rises.sum(), 1e-4 * region.size[0]))
