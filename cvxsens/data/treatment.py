"""The levels of a treatment, whatever type its column has."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from cvxsens.arrays import Ints
from cvxsens.data.columns import EXACT_IN_FLOAT, Column, clean, codes_that_merge, plain_label, words_among
from cvxsens.data.limits import MOST_LEVELS
from cvxsens.data.table import Table, require_finite
from cvxsens.errors import CvxsensError, DataError, listing, python_only, suggestion


def read_treatment(table: Table, name: Hashable) -> tuple[tuple[Hashable, ...], Ints]:
    """The levels in order, and each observation's code. ``True``, ``1.0`` and ``"1"`` are all the level 1."""
    column = table.typed(name)
    if isinstance(column.clean.dtype, pd.CategoricalDtype):
        categories = _labels_of_categories(column.clean)
        labels = categories.take(column.clean.cat.codes.to_numpy())
        _check_labels(labels, name, table)
        order = list(dict.fromkeys(categories))
    else:
        labels = _distinct_labels(column)
        _check_labels(labels, name, table)
        order = sorted(labels.unique(), key=float if labels.dtype == float else str)
    levels = tuple(map(plain_label, order))
    codes = pd.Index(order, dtype=labels.dtype).get_indexer(labels)
    return levels, np.asarray(codes)


def _distinct_labels(column: Column) -> pd.Series:
    """Floats where they keep the levels apart, which they do not for '0420' and '420', or for long identifiers."""
    if column.text is not None and codes_that_merge(column.text, column.clean):
        return column.text
    if column.kind == "integer" and column.clean.abs().max() >= EXACT_IN_FLOAT:
        return column.values
    return column.clean


def _labels_of_categories(column: pd.Series) -> pd.Series:
    """The categories in their order, as numbers if those keep them apart."""
    categories = pd.Series(column.cat.categories.astype(object))
    cleaned = clean(categories)
    if cleaned.dtype == float and codes_that_merge(categories.map(str), cleaned):
        return categories
    return cleaned


def _check_labels(labels: pd.Series, name: Hashable, table: Table) -> None:
    if labels.dtype == float:
        require_finite(labels.to_numpy(), f"The treatment {name!r}", table, [name])
    try:
        levels = labels.unique()
    except TypeError:
        raise DataError(f"The treatment {name!r} must hold one number or label in each row.") from None
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"The treatment {name!r} has {len(levels):,} distinct values, past the limit of {MOST_LEVELS} levels. "
            "Cut a continuous treatment into groups" + python_only(", with pandas.cut for example") + ".",
            argument="treatment",
            columns=[name],
        )
    if len(levels) < 2:
        raise DataError(
            f"The treatment {name!r} is {plain_label(levels[0])!r} in every observation analysed: nothing to compare."
        )


def find_level(wanted: object, levels: Sequence[Hashable], where: str, error: type[CvxsensError] = DataError) -> int:
    """The code of a level that the user names, whether as a number, a boolean or text."""
    for form in _forms_of(wanted):
        for code, level in enumerate(levels):
            if level == form or str(level) == str(form):
                return code
    raise error(where + f": the treatment has no level {wanted!r}. {suggestion(wanted, levels)}")


def _forms_of(wanted: object) -> list[Hashable]:
    """The forms in which the table may hold a level, the most literal first."""
    if not isinstance(wanted, Hashable):
        return []
    if isinstance(wanted, str):
        forms: list[Hashable] = [wanted.strip()]
        if wanted.strip() and not words_among([wanted]):
            number = clean(pd.Series([wanted]))[0]
            forms.append(plain_label(number))
    else:
        forms = [plain_label(wanted)]
    if isinstance(forms[-1], float) and abs(forms[-1]) < 1e38:
        forms.append(float(np.float32(forms[-1])))  # As Stata stores a dose of 0.1.
    return forms


def describe_levels(levels: Sequence[Hashable]) -> str:
    return listing(map(repr, levels), 12)
