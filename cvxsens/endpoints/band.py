"""Conditional effects under a built-in box, for a block of resamples and many points at once.

Such a box is the same at every point, so no point's arm needs to be written out, and one scan gives all their bounds.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cvxsens.arms.build import Arms
from cvxsens.arms.factors import Factors
from cvxsens.arms.view import SIGNS
from cvxsens.arrays import Floats, cache_sized
from cvxsens.data.draws import Group
from cvxsens.endpoints.endpoint import Endpoint
from cvxsens.models.building import ArmsProgram, build_programs
from cvxsens.models.scoped import ScopedSet, take_blocks
from cvxsens.solve.methods.scan import NAME
from cvxsens.solve.methods.signed_scan import signed_extremes
from cvxsens.solve.program import Solution, Status

_LEAST_POINTS = 4
"""With fewer, the sort costs more than it saves."""


def band_endpoints(sets: Sequence[ScopedSet], arms: Arms, group: Group) -> list[Endpoint] | None:
    """The arm's two endpoints at the point of these ``arms``; None if that point must be solved on its own.

    Kaplan–Meier weights call for that, since each point has its own.
    """
    factors, fits = arms.population.factors, arms.fits
    is_box = take_blocks(sets) and all(each.methods == ("limits",) for each in sets)
    is_shared = is_box and fits.recipe.stabilized and not arms.measure.is_kaplan_meier
    if not (is_shared and factors and factors.points is not None and factors.points.shape[1] >= _LEAST_POINTS):
        return None
    solve = partial(_at_each_point, sets, arms, group, factors)
    return fits.memo((band_endpoints, group.code), (factors.points,), lambda: dict(solve())).get(factors.place)


def _at_each_point(
    sets: Sequence[ScopedSet], arms: Arms, group: Group, factors: Factors
) -> Iterator[tuple[int, list[Endpoint]]]:
    """By the points' places. It leaves out a point that some resample does not identify, or cannot solve this way."""
    arm, slopes = arms.residuals(group), factors.slopes(arms.shares, arms.fits)
    program, terms = build_programs(sets, [(arm, "lower")])[0], factors.terms.take(arm.observations, axis=0)
    ratios, denominators = signed_extremes(arm.values, *program.combined_box, terms, slopes)
    mean_absolute = arms.fits.memo(
        _mean_absolute, (slopes,), lambda: _mean_absolute(slopes, factors.terms, arms.shares)
    )
    augmentations = np.vecdot(((arms.shares * arm.prediction) @ factors.terms)[:, None], slopes.mT)
    # A point needs complete observations; for a time, some that were followed to the horizon.
    followed = arm.observations[arm.outcome >= arms.measure.horizon]
    is_solved = factors.is_identified(followed, arms.population_weights.take(followed, axis=1))
    is_solved &= np.isfinite(ratios).all(axis=1) & (program.n_crossed == 0)[:, None]
    # The corrections to the interval read only an arm's totals. Keeping no more also lets the block be freed at once.
    totals = arm.part(np.zeros(0, int), find_nominal=partial(np.zeros, 0), target=slice(None))
    for place in np.flatnonzero(is_solved.all(axis=0)).tolist():
        # One column stands for the whole target population, in which |c| multiplies each sample weight.
        own = replace(
            totals, augmentation=augmentations[:, place], population=mean_absolute[:, [place]] * arm.size[:, None]
        )
        means = own.augmentation + mean_absolute[:, place] * ratios[..., place].T
        yield place, _endpoints(ArmsProgram.over([own], sets, program.reads), means, denominators[..., place].T)


def _mean_absolute(slopes: Floats, terms: Floats, shares: Floats) -> Floats:
    """By resample and point, the factors' mean absolute value over the target population."""
    parts = cache_sized(len(terms), slopes[:, 0].size)
    return np.sum([shares[:, None, at] @ np.abs(c := terms[at] @ slopes, out=c) for at in parts], axis=0)[:, 0]


def _endpoints(program: ArmsProgram, means: Floats, denominators: Floats) -> list[Endpoint]:
    """The arrays are by side and resample."""
    status, (arm,) = np.full(program.batch, Status.OPTIMAL), program.arms
    return [
        Endpoint(
            program, Solution(status, mean, NAME, None, total), mean[:, None], side, sign, np.ones(1), [(arm, side)]
        )
        for (side, sign), mean, total in zip(SIGNS.items(), means, denominators, strict=True)
    ]
