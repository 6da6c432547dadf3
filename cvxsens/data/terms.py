"""Lists of terms as users give them: a patsy right-hand side, or column names that are never evaluated."""

from __future__ import annotations

import functools
import itertools
import keyword
import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import patsy
from patsy.parse_formula import parse_formula

from cvxsens import arguments
from cvxsens.cvx.portable import Portable
from cvxsens.data.limits import MOST_COLUMNS
from cvxsens.data.syntax import deep_recursion, without_backticks
from cvxsens.errors import DataError, ModelError, argument, outside_frame, refuse_any

TermsLike = str | Sequence[Hashable]
QUOTE_OR_LIST = (
    "Write a column whose name is not a Python name as Q('its name'), or give "
    + argument("covariate_columns", python="a list of column names")
    + "."
)


@dataclass(frozen=True)
class Terms:
    """A formula with the caller's variables and functions that it mentions, or a tuple of column names."""

    spec: str | tuple[Hashable, ...]
    fingerprint: bytes = b""
    names: Portable[dict[str, Any]] = field(default=Portable({}), compare=False)

    @classmethod
    def of(cls, terms: object) -> Terms:
        if isinstance(terms, Terms):
            return terms
        if isinstance(terms, str):
            return cls._capture(terms)
        if isinstance(terms, Iterable) and getattr(terms, "ndim", 1) == 1 and not isinstance(terms, bytes | dict):
            columns = tuple(sorted(terms, key=str) if isinstance(terms, set | frozenset) else terms)
            if all(isinstance(name, Hashable) for name in columns):
                return cls(tuple(dict.fromkeys(columns)))
        raise ModelError(
            f"Terms must be a formula such as 'age + C(region)' or a flat list of columns, not {terms!r:.60}."
        )

    @classmethod
    def _capture(cls, text: str) -> Terms:
        frame, _ = outside_frame()
        words = set(re.findall(r"[^\W\d]\w*", unicodedata.normalize("NFKC", text)))
        names, pickled = {}, []
        for word in sorted(words):
            scope = frame.f_locals if word in frame.f_locals else frame.f_globals
            if word not in scope:
                continue
            try:
                pickled.append(cloudpickle.dumps((word, scope[word])))
            except Exception:  # An open file, say, that happens to share a column's name.
                pickled.append(f"{word} {id(scope[word])}".encode())
                if callable(scope[word]):
                    names[word] = scope[word]
            else:
                # A copy, so that changing a list of knots afterwards changes nothing here.
                names[word] = scope[word] if callable(scope[word]) else cloudpickle.loads(pickled[-1])[1]
        return cls(text, b"".join(pickled), Portable(names))

    def __repr__(self) -> str:
        return repr(self.spec if isinstance(self.spec, str) else list(self.spec))


@functools.lru_cache(maxsize=256)
@deep_recursion()
def parse(formula: str) -> tuple[tuple[str, ...], ...]:
    """The terms of a right-hand side, each as the code of its factors. The constant is the empty term."""
    text, formula = formula, formula if len(formula) <= 200 else f"{formula[:200]}…"
    try:
        tree = parse_formula(without_backticks(text) if text.strip() else "1")
        if len(tree.args) > 1:
            raise DataError(f"The formula {formula!r} has a left-hand side. Give only what follows the '~'.")
        _count_terms(tree, formula)
        described = patsy.ModelDesc.from_formula(tree)
    except (patsy.PatsyError, SyntaxError, RecursionError) as error:
        raise DataError(
            f"The formula {formula!r} cannot be read: {getattr(error, 'message', error)}. " + QUOTE_OR_LIST
        ) from None
    return tuple(tuple(factor.code for factor in term.factors) for term in described.rhs_termlist)


def _count_terms(node: Any, formula: str) -> int:
    """Bound the number of terms before patsy expands them, and catch the slips that it would pass over in silence."""
    chain, counts, removals = [node], [], []
    while chain:  # A long sum is a deep tree, so it is walked without recursion.
        part = chain.pop()
        if part.type == "-" and len(part.args) == 2 and part.args[1].type not in ("ZERO", "ONE"):
            removals.append(part)
        if part.type in ("+", "-", "~"):
            chain += part.args
        else:
            counts.append(_count_product(part, formula))
    if sum(counts) > 10 * MOST_COLUMNS or len(counts) > MOST_COLUMNS + 1:
        raise DataError(f"The formula {formula!r} expands past the limit of {MOST_COLUMNS:,} columns. Use fewer terms.")
    for part in removals:
        kept, removed = (patsy.ModelDesc.from_formula(side.origin.relevant_code()).rhs_termlist for side in part.args)
        if absent := [term.name() for term in removed if term.factors and term not in kept]:
            raise DataError(
                f"In the formula {formula!r}, the minus sign removes {absent[0]}, which is not among the terms. "
                "For a difference write I(a - b), and for a column with a dash in its name write Q('a-b')."
            )
    return sum(counts)


def _count_product(node: Any, formula: str) -> int:
    if not node.args:
        return 1
    left, right = (_count_terms(argument, formula) for argument in node.args)
    first, second = (argument.origin.relevant_code().strip() for argument in node.args)
    text, is_power = node.origin.relevant_code(), node.type == "**"
    refuse_any(
        (
            node.type in ("*", ":") and left == 1 and first == second,
            f"In a formula, {first}{node.type}{second} is not a square but the term itself. Write I({first}**2).",
        ),
        (
            not is_power and "NUMBER" in (argument.type for argument in node.args),
            f"In a formula, {node.type} is not arithmetic. Write I({first} {node.type} {second}).",
        ),
        (
            is_power and left == 1,
            f"In a formula, {text} is not a power: it stands for the term itself. Write I({text}).",
        ),
        error=DataError,
    )
    if not is_power:
        return {":": left * right, "/": left + right}.get(node.type, left * right + left + right)
    power = node.args[1].token.extra if node.args[1].token else ""
    return left ** min(int(power), left, 20) if power.isdigit() else left


def polynomial(columns: Sequence[str] | str, degree: int, interactions: bool = False) -> str:
    """Write the terms of a polynomial, for a ladder of estimating equations.

    Parameters
    ----------
    columns : list of str
        Names of numeric columns. They are quoted, never evaluated.
    degree : int
        The highest power of each column.
    interactions : bool, default False
        Whether to add every product of different columns up to that total degree (pairs, at the least).

    Returns
    -------
    str
        A formula. Powers of a 0/1 column repeat it, which does no harm.

    Examples
    --------
    >>> cs.polynomial(["age", "wt71"], 2, interactions=True)
    'age + wt71 + I(age**2) + I(age * wt71) + I(wt71**2)'
    """
    degree = arguments.whole_number("degree", degree, 1)
    names = [_quoted(name) for name in Terms.of([columns] if isinstance(columns, str) else columns).spec]
    if not names:
        raise ModelError("polynomial needs at least one column.")
    top = max(degree, 2) if interactions else degree
    if (math.comb(len(names) + top, top) if interactions else len(names) * top) > MOST_COLUMNS:
        raise ModelError(f"That polynomial passes the limit of {MOST_COLUMNS:,} columns. Lower the degree.")
    terms = list(names)
    for order in range(2, top + 1):
        mixed = itertools.combinations_with_replacement(names, order)
        for factors in mixed if interactions else [(name,) * order for name in names]:
            powers = {name: factors.count(name) for name in factors}
            if max(powers.values()) <= degree:
                parts = [name if power == 1 else f"{name}**{power}" for name, power in powers.items()]
                terms.append(f"I({' * '.join(parts)})")
    return " + ".join(terms)


def _quoted(name: Hashable) -> str:
    if isinstance(name, str) and name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({name if isinstance(name, int) else str(name)!r})"
