"""The levels of a treatment, whatever type its column has."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from cvxsens.arrays import Ints
from cvxsens.data.columns import clean, codes_that_merge, plain_label, words_among
from cvxsens.data.limits import MOST_LEVELS
from cvxsens.data.table import Table, require_finite
from cvxsens.errors import CvxsensError, DataError, listing, python_only, suggestion


def read_treatment(table: Table, name: Hashable) -> tuple[tuple[Hashable, ...], Ints]:
    """The levels in order, and each observation's code. ``True``, ``1.0`` and ``"1"`` are all the level 1."""
    column = table.column(name)
    order, text = None, table.typed(name).text
    if text is not None and codes_that_merge(text, column):
        column = text
    elif column.dtype == float and column.abs().max() >= 2**53 and table.typed(name).values.dtype.kind in "iu":
        column = table.typed(name).values
    elif isinstance(column.dtype, pd.CategoricalDtype):
        written = pd.Series(column.cat.categories.astype(object))
        labels = clean(written)
        if labels.dtype == float and codes_that_merge(written.map(str), labels):
            labels = written
        order, column = list(dict.fromkeys(labels)), labels.take(column.cat.codes.to_numpy())
    if column.dtype == float:
        require_finite(column.to_numpy(), f"The treatment {name!r}", table, [name])
    try:
        found = column.unique()
    except TypeError:
        raise DataError(f"The treatment {name!r} must hold one number or label in each row.") from None
    if len(found) > MOST_LEVELS:
        raise DataError(
            f"The treatment {name!r} has {len(found):,} distinct values, past the limit of {MOST_LEVELS} levels. "
            "Cut a continuous treatment into groups" + python_only(", with pandas.cut for example") + ".",
            argument="treatment",
            columns=[name],
        )
    if len(found) < 2:
        raise DataError(
            f"The treatment {name!r} is {plain_label(found[0])!r} in every observation analysed: nothing to compare."
        )
    order = order or sorted(found, key=float if column.dtype == float else str)
    return tuple(map(plain_label, order)), np.asarray(pd.Index(order, dtype=column.dtype).get_indexer(column))


def find_level(wanted: object, levels: Sequence[Hashable], where: str, error: type[CvxsensError] = DataError) -> int:
    """The code of a level that the user names, whether as a number, a boolean or text."""
    guises = [wanted.strip() if isinstance(wanted, str) else plain_label(wanted)]
    if isinstance(wanted, str) and wanted.strip() and not words_among([wanted]):
        guises.append(plain_label(clean(pd.Series([wanted]))[0]))
    if isinstance(guises[-1], float) and abs(guises[-1]) < 1e38:
        guises.append(float(np.float32(guises[-1])))  # As Stata stores a dose of 0.1.
    for guise in guises:
        for place, level in enumerate(levels):
            if isinstance(guise, Hashable) and (level == guise or str(level) == str(guise)):
                return place
    raise error(where + f": the treatment has no level {wanted!r}. {suggestion(wanted, levels)}")


def describe_levels(levels: Sequence[Hashable]) -> str:
    return listing(map(repr, levels), 12)
