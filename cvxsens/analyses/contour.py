"""Bounds over a grid of two parameters."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Any

import numpy as np

from cvxsens import arguments
from cvxsens.analyses.bounds import table
from cvxsens.analyses.search import Family
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.intervals.options import Options
from cvxsens.results.contour import Contour


def contour(family: Any, xs: Any, ys: Any, arms: Arms, estimand: Estimand, options: Options) -> Contour:
    xs, ys = (sorted(set(arguments.numbers(name, values))) for name, values in (("xs", xs), ("ys", ys)))
    along_y = [Family(partial(family, x)).along(ys) for x in xs]
    models = [((x, y), make) for x, (line, _) in zip(xs, along_y, strict=True) for y, make in line]
    names = Family(lambda x: family(x, ys[0])).along(xs)[1], along_y[0][1]
    if len({*names, "value"}) < 3:  # The sets do not tell the two apart, so the function's own names serve.
        names = _argument_names(family)
    found = table(models, arms, [({}, estimand)], options, None)
    frame = found.to_frame().assign(x=np.repeat(xs, len(ys)), y=np.tile(ys, len(xs)))
    return Contour(parameters=names, **vars(found) | {"_frame": frame})


def _argument_names(family: Any) -> tuple[str, str]:
    """The function's names for its first two arguments, or x and y if it has none."""
    parameters = inspect.signature(family).parameters.values()
    names = [each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    return (names[0], names[1]) if len(names) >= 2 else ("x", "y")
