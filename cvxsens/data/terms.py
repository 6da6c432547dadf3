"""Lists of terms as users give them: a patsy right-hand side, or column names that are never evaluated."""

from __future__ import annotations

import functools
import itertools
import keyword
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import cloudpickle
import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from cvxsens import arguments
from cvxsens.cvx.portable import Portable
from cvxsens.data.limits import MOST_COLUMNS
from cvxsens.data.syntax import deep_recursion, without_backticks
from cvxsens.errors import DataError, ModelError, argument, outside_frame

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
    """The captured names in a form that can be compared, so that one formula with other knots is another formula."""
    names: Portable[dict[str, object]] = field(default=Portable({}), compare=False)
    omitted: tuple[int, ...] = ()
    """Columns of its design that every fit leaves out. Observations that lack their values are still incomplete."""

    @classmethod
    def of(cls, terms: object) -> Terms:
        if isinstance(terms, Terms):
            return terms
        if isinstance(terms, str):
            return cls._capture(terms)
        if isinstance(terms, set | frozenset):
            terms = sorted(terms, key=str)
        is_flat = getattr(terms, "ndim", 1) == 1
        if isinstance(terms, Iterable) and is_flat and not isinstance(terms, bytes | dict):
            columns = tuple(terms)
            if all(isinstance(name, Hashable) for name in columns):
                return cls(tuple(dict.fromkeys(columns)))
        raise ModelError(
            f"Terms must be a formula such as 'age + C(region)' or a flat list of columns, not {terms!r:.60}."
        )

    @classmethod
    def _capture(cls, text: str) -> Terms:
        """Keep the caller's functions that the formula mentions, and copy such variables as can be pickled."""
        caller, _ = outside_frame()
        scope = {**caller.f_globals, **caller.f_locals}
        # The text may yet turn out to be a column's name, which need not be code that can be tokenised.
        words = set(re.findall(r"[^\W\d]\w*", unicodedata.normalize("NFKC", text)))
        names = {}
        fingerprint = b""
        for word in sorted(words & scope.keys()):
            variable = scope[word]
            if callable(variable):
                names[word] = variable
            try:
                pickled = cloudpickle.dumps((word, variable))
            except Exception:  # An open file, say, that happens to share a column's name.
                fingerprint += f"{word} {id(variable)}".encode()
                continue
            fingerprint += pickled
            if not callable(variable):  # A copy, so that changing a list of knots afterwards changes nothing here.
                _, names[word] = cloudpickle.loads(pickled)
        return cls(text, fingerprint, Portable(names))

    def __repr__(self) -> str:
        return repr(self.spec if isinstance(self.spec, str) else list(self.spec))


@functools.lru_cache(maxsize=256)
@deep_recursion()
def parse(formula: str) -> tuple[tuple[str, ...], ...]:
    """The terms of a right-hand side, each as the code of its factors. The constant is the empty term."""
    shown = formula if len(formula) <= 200 else f"{formula[:200]}…"
    try:
        tree = parse_formula(without_backticks(formula).strip() or "1")
        if len(tree.args) > 1:
            raise DataError(f"The formula {shown!r} has a left-hand side. Give only what follows the '~'.")
        _count_terms(tree, shown)
        description = patsy.ModelDesc.from_formula(tree)
    except (patsy.PatsyError, SyntaxError, RecursionError) as error:
        reason = getattr(error, "message", error)
        raise DataError(f"The formula {shown!r} cannot be read: {reason}. " + QUOTE_OR_LIST) from None
    products = []
    for term in description.rhs_termlist:
        products.append(tuple(factor.code for factor in term.factors))
    return tuple(products)


def _count_terms(node: ParseNode, formula: str) -> int:
    """Bound the number of terms before patsy expands them, and catch the slips that it would pass over in silence."""
    counts = []
    removals = []
    waiting = [node]
    while waiting:  # A long sum is a deep tree, so it is walked without recursion.
        summand = waiting.pop()
        if summand.type == "-" and len(summand.args) == 2:
            removals.append(summand)
        if summand.type in ("+", "-", "~"):
            waiting += summand.args
        else:
            counts.append(_count_product(summand, formula))
    if sum(counts) > 10 * MOST_COLUMNS or len(counts) > MOST_COLUMNS + 1:
        raise DataError(f"The formula {formula!r} expands past the limit of {MOST_COLUMNS:,} columns. Use fewer terms.")
    for removal in removals:
        _refuse_idle_removal(removal, formula)
    return sum(counts)


def _count_product(node: ParseNode, formula: str) -> int:
    if not node.args:
        return 1
    left, right = node.args
    n_left = _count_terms(left, formula)
    n_right = _count_terms(right, formula)
    _refuse_arithmetic(node, n_left)
    if node.type == ":":
        return n_left * n_right
    if node.type == "/":
        return n_left + n_right
    if node.type == "*":
        return n_left * n_right + n_left + n_right
    power = _code_of(right)
    if not power.isdigit():
        return n_left
    return n_left ** min(int(power), n_left, 20)


def _refuse_arithmetic(node: ParseNode, n_left: int) -> None:
    """Between terms, ``*``, ``:``, ``/`` and ``**`` are patsy's operators. ``n_left`` counts the terms on the left."""
    symbol = node.type
    left, right = map(_code_of, node.args)
    if symbol in ("*", ":") and n_left == 1 and left == right:
        raise DataError(f"In a formula, {left}{symbol}{right} is not a square but the term itself. Write I({left}**2).")
    has_number = any(side.type == "NUMBER" for side in node.args)
    if symbol != "**" and has_number:
        raise DataError(f"In a formula, {symbol} is not arithmetic. Write I({left} {symbol} {right}).")
    if symbol == "**" and n_left == 1:
        power = _code_of(node)
        raise DataError(f"In a formula, {power} is not a power: it stands for the term itself. Write I({power}).")


def _refuse_idle_removal(removal: ParseNode, formula: str) -> None:
    before, after = removal.args
    if after.type in ("ZERO", "ONE"):
        return
    present = patsy.ModelDesc.from_formula(_code_of(before)).rhs_termlist
    for term in patsy.ModelDesc.from_formula(_code_of(after)).rhs_termlist:
        if term.factors and term not in present:
            raise DataError(
                f"In the formula {formula!r}, the minus sign removes {term.name()}, which is not among the terms. "
                "For a difference write I(a - b), and for a column with a dash in its name write Q('a-b')."
            )


def _code_of(node: ParseNode) -> str:
    return node.origin.relevant_code().strip()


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
    if isinstance(columns, str):
        columns = [columns]
    names = [_quoted(name) for name in Terms.of(columns).spec]
    if not names:
        raise ModelError("polynomial needs at least one column.")
    if interactions:
        highest_order = max(degree, 2)
        n_terms = math.comb(len(names) + highest_order, highest_order)
    else:
        highest_order = degree
        n_terms = len(names) * degree
    if n_terms > MOST_COLUMNS:
        raise ModelError(f"That polynomial passes the limit of {MOST_COLUMNS:,} columns. Lower the degree.")

    terms = list(names)
    for order in range(2, highest_order + 1):
        if interactions:
            monomials = list(map(Counter, itertools.combinations_with_replacement(names, order)))
        else:
            monomials = [Counter({name: order}) for name in names]
        terms += [_monomial(powers) for powers in monomials if max(powers.values()) <= degree]
    return " + ".join(terms)


def _monomial(powers: Counter[str]) -> str:
    factors = [name if power == 1 else f"{name}**{power}" for name, power in powers.items()]
    return f"I({' * '.join(factors)})"


def _quoted(name: Hashable) -> str:
    if isinstance(name, int):
        return f"Q({name!r})"
    if isinstance(name, str) and name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({str(name)!r})"
