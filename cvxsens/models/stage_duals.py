"""From the multipliers of limits on products of weights, those of the box constraints that each stage's sets stated."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cvxsens.arms.stage import Stage, StageName
from cvxsens.arrays import Floats
from cvxsens.models.chain import Chain, ProductKey
from cvxsens.solve.constraints import Key
from cvxsens.solve.multipliers import of_boxes
from cvxsens.solve.solution import Multiplier


def box_multipliers(
    chain: Chain, multipliers: Mapping[Key, Multiplier], weights: Floats
) -> dict[StageName, dict[Key, Multiplier]]:
    """By doubted stage. ``weights`` are the program's own at the optimum."""
    of_products = {key: multiplier for key, multiplier in multipliers.items() if isinstance(key, ProductKey)}
    by_stage = {}
    for position, stage in enumerate(chain.stages):
        if stage.name in chain.own_limits:
            its_products = {key: value for key, value in of_products.items() if position in key.stages}
            by_sign = {sign: _of_tightest(chain, stage, sign, its_products, weights) for sign in (-1, 1)}
            by_stage[stage.name] = of_boxes(chain.own_limits[stage.name], by_sign)
    return by_stage


def _of_tightest(
    chain: Chain, stage: Stage, sign: int, of_products: Mapping[ProductKey, Multiplier], weights: Floats
) -> Multiplier:
    """A limit on a product is in proportion to each of its factors, and where it binds it equals the weight."""
    n = len(chain.arm)
    gains = np.zeros(n)
    influence = 0.0
    for key, multiplier in of_products.items():
        block = chain.blocks[key.block]
        # An equation stands for both sides, and its multiplier is negative where the lower one binds.
        on_this_side = np.maximum(sign * key.sign * multiplier.values, 0.0)
        on_this_side = np.pad(on_this_side, (0, n - len(on_this_side)))[block.members]
        gains[block.members] += on_this_side * weights[block.columns]
        influence += multiplier.influence * on_this_side.sum() / (abs(multiplier.rate) or 1.0)
    limits = chain.limits_of(stage)
    limit = limits.high[0] if sign > 0 else limits.low[0]
    values = np.divide(gains, limit, out=np.zeros(n), where=limit > 0)[stage.columns]
    return Multiplier(values, float(values.sum()), influence)
