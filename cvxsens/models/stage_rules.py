"""Which sets can hold at a stage, given the other stages that are doubted."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import NoReturn

import numpy as np

from cvxsens.arms.stage import Stage
from cvxsens.arrays import ROUNDING
from cvxsens.containers import consecutive
from cvxsens.errors import ModelError, listing, python_only
from cvxsens.models.chain import Chain
from cvxsens.models.scoped import Key, ScopedSet
from cvxsens.solve.coupling import on_totals, one_form
from cvxsens.solve.region import FeasibleRegion


def require_convex_in_products(chain: Chain, sets: Mapping[int, ScopedSet]) -> None:
    """Before the last stage that varies, the program knows a stage's own weights only as ratios of its variables."""
    varying = [stage for stage in chain.stages if stage.name in chain.doubted and _varies(chain, stage)]
    for stage in varying[:-1]:
        keys = _beyond_boxes_and_totals(chain.doubted[stage.name])
        names = dict.fromkeys(sets[key.number].name for key in keys if isinstance(key, Key))
        if names:
            raise ModelError(
                f"{listing(names)} cannot hold at the stage {stage.name} while the later stage {varying[-1].name} is "
                "doubted too: it is neither box constraints nor constraints on weighted totals, so it is not convex in "
                "the products of the stages' weights. "
                + python_only(
                    "State it on the whole product with .at('overall'), or at the last stage that is doubted.",
                    "Use a model of odds ratios, risk ratios or balance instead.",
                )
            )


def _varies(chain: Chain, stage: Stage) -> bool:
    limits = chain.limits_of(stage)
    return not all(np.allclose(limit, stage.fitted, rtol=ROUNDING, atol=0) for limit in limits)


def _beyond_boxes_and_totals(region: FeasibleRegion) -> Iterator[object]:
    yield from (lazy.key for lazy in region.lazy)
    for linear in region.linear:
        is_comparison = (np.sum(linear.terms > 0, axis=0) == 1) & (np.sum(linear.terms < 0, axis=0) == 1)
        if linear.keys[0] in region.written and is_comparison.all():  # As in w[0] <= w[1].
            yield linear.keys[0]
    if not region.conic:
        return
    is_on_totals = on_totals(one_form(region.conic), region.n)
    for conic, rows in zip(region.conic, consecutive(len(part.form.offset) for part in region.conic), strict=True):
        if not is_on_totals[rows].all():
            yield from conic.keys


def refuse_joint_set(sets: Iterable[ScopedSet]) -> NoReturn:
    joint = next(scoped for scoped in sets if scoped.is_joint)
    raise ModelError(
        f"{joint.name} ties the arms together, which needs each arm's mean to be a mean under the very weights that "
        "the sets are about. So all the model's sets must be about the study's first stage, or all about the product, "
        "with .at('overall')."
    )
