"""Bounds over a grid of two parameters."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from cvxsens import arguments
from cvxsens.analyses.search import UNNAMED, Family
from cvxsens.analyses.tables import Comparison, Models, table_fields
from cvxsens.arms.build import Arms
from cvxsens.arms.estimands import Estimand
from cvxsens.intervals.options import Options
from cvxsens.results.contour import Contour


def contour(
    family: Callable[..., object], xs: object, ys: object, arms: Arms, estimand: Estimand, options: Options
) -> Contour:
    x_values = sorted(set(arguments.numbers("xs", xs)))
    y_values = sorted(set(arguments.numbers("ys", ys)))
    lines_along_y = [Family(partial(family, x)).along(y_values) for x in x_values]
    line_along_x = Family(lambda x: family(x, y_values[0])).along(x_values)
    names = _parameter_names(family, line_along_x.parameter, lines_along_y[0].parameter)

    grid = list(itertools.product(x_values, y_values))
    makers = [make for line in lines_along_y for make in line.makers]
    fields = table_fields(Models(grid, makers), arms, [Comparison(estimand, {})], options)
    x_column, y_column = np.transpose(grid)
    fields["_frame"] = fields["_frame"].assign(x=x_column, y=y_column)
    return Contour(parameters=names, **fields)


def _parameter_names(family: Callable[..., object], x_name: str | None, y_name: str | None) -> tuple[str, str]:
    """The names that the sets declare, if they tell the two apart. Otherwise the function's own, or else x and y."""
    if x_name and y_name and x_name != y_name and UNNAMED not in (x_name, y_name):
        return x_name, y_name
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    parameters = inspect.signature(family).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.kind in positional]
    if len(names) < 2:
        return "x", "y"
    return names[0], names[1]
