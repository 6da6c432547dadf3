"""From a user's text to its syntax tree. The language is Python's, with the additions of a pandas query."""

from __future__ import annotations

import ast
import contextlib
import io
import keyword
import re
import sys
import tokenize
from collections.abc import Callable, Hashable, Iterator

from cvxsens.data.limits import MOST_COLUMNS
from cvxsens.errors import DataError

PYTHON_SCOPES = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
"""Code that binds names of its own. It is read and run as plain Python, like the body of a user's function."""

# Backticks may hold a quotation mark or a hash sign, so they must be gone before Python's tokenizer sees the text.
_STRING_OR_BACKTICKS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`(?P<name>[^`]+)`""")
_VARIABLE = "_variable_"
# The words give & and | their precedence in pandas. The operand between them records that a symbol was written.
_SYMBOL = "_symbol_"
_IN_WORDS = {"&": f" and {_SYMBOL} and ", "|": f" or {_SYMBOL} or "}
_OPERATIONS = {"+", "-", "*", "**", "/", "//", "&", "|"}


@contextlib.contextmanager
def deep_recursion() -> Iterator[None]:
    """Reading a sum takes a few frames for each term, which the usual limit allows for only some hundreds."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + 8 * MOST_COLUMNS)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


@deep_recursion()
def syntax_tree(text: str) -> ast.expr:
    """Parse an expression, or raise SyntaxError.

    In the tree, ``&`` and ``|`` bind after comparisons, a name in backticks is a call of ``Q``, and ``@cut`` is a name
    that starts with ``@``.
    """
    code = _as_python(text)
    tree = ast.parse(code, mode="eval")
    return _Restorer(code).visit(tree.body)


def without_backticks(text: str, spell: Callable[[str], str] = "Q({!r})".format) -> str:
    """The text with each name in backticks spelt as Python code."""

    def replacement(match: re.Match[str]) -> str:
        if match["name"] is None:
            return match[0]
        return spell(match["name"])

    return _STRING_OR_BACKTICKS.sub(replacement, text)


def tokens_of(code: str) -> list[tokenize.TokenInfo]:
    try:
        return list(tokenize.generate_tokens(io.StringIO(code).readline))
    except tokenize.TokenError as error:
        raise SyntaxError("a bracket or a quotation mark is not matched") from error


def column_named_by(node: ast.AST) -> Hashable | None:
    """The column that a node would stand for if the table had it: ``age``, ``age.years`` or ``Q('body mass')``."""
    match node:
        case ast.Name(id=name) if not name.startswith("@"):
            return name
        case ast.Attribute(value=ast.Name() | ast.Attribute() as owner, attr=attribute):
            prefix = column_named_by(owner)
            return None if prefix is None else f"{prefix}.{attribute}"
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=label)]):
            return label
    return None


def method_of(node: ast.AST) -> str:
    """The name after the dot in a call such as ``x.isna()`` or ``np.log(x)``; empty for any other node."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.attr
    return ""


def may_test_bits(node: ast.BinOp) -> bool:
    """Whether it is written as ``flags & mask > 0`` or ``flags & mask == mask`` is, with no parentheses.

    Only the values tell that from two conditions, such as ``ill & visits > 0``.
    """
    match node:
        case ast.BinOp(op=ast.BitAnd(), right=ast.Compare(left=mask, comparators=[limit]) as comparison):
            is_bare = node.end_col_offset is not None and node.end_col_offset == comparison.end_col_offset
            return is_bare and ast.unparse(limit) in ("0", ast.unparse(mask))
    return False


def _as_python(text: str) -> str:
    line = " ".join(without_backticks(text).splitlines()).strip()
    pieces = []
    copied_to = 0
    n_operations = 0
    follows_operand = False
    tokens = tokens_of(line)
    for place, token in enumerate(tokens):
        if token.string in _IN_WORDS:
            pieces += [line[copied_to : token.start[1]], _IN_WORDS[token.string]]
            copied_to = token.end[1]
        elif token.string == "@" and not follows_operand:
            pieces += [line[copied_to : token.start[1]], " ", _VARIABLE]
            copied_to = tokens[place + 1].start[1]
        if follows_operand and token.string in _OPERATIONS:
            n_operations += 1
        follows_operand = _ends_operand(token)
    if n_operations > MOST_COLUMNS:
        raise DataError(f"{text[:60]}… passes the limit of {MOST_COLUMNS:,} operations. Compute it as a column first.")
    pieces.append(line[copied_to:])
    return "".join(pieces).strip()


def _ends_operand(token: tokenize.TokenInfo) -> bool:
    if token.type == tokenize.OP:
        return token.string in (")", "]", "}")
    return not keyword.iskeyword(token.string)


class _Restorer(ast.NodeTransformer):
    """Puts ``&``, ``|`` and ``@`` back into the tree of the ``code`` that stood in for the user's text."""

    def __init__(self, code: str) -> None:
        self._code = code

    def visit(self, node: ast.AST) -> ast.expr:
        if not isinstance(node, PYTHON_SCOPES):
            return super().visit(node)
        source = str(ast.get_source_segment(self._code, node))
        for symbol, words in _IN_WORDS.items():
            source = source.replace(words, symbol)
        python_tree = ast.parse(source, mode="eval").body
        for name in ast.walk(python_tree):
            if isinstance(name, ast.Name):
                self.visit_Name(name)
        return python_tree

    def visit_Name(self, node: ast.Name) -> ast.Name:
        if node.id.startswith(_VARIABLE):
            node.id = "@" + node.id.removeprefix(_VARIABLE)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and not isinstance(node.left, ast.Compare):
            self.generic_visit(node)  # The message quotes the operands as the user wrote them.
            power = ast.unparse(ast.BinOp(node.left, ast.Pow(), node.right)).replace(" ** ", "**")
            raise DataError(f"In {ast.unparse(node)!r}, ^ is Python's exclusive or, not a power. Write I({power}).")
        return self.generic_visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        runs: list[list[ast.expr]] = []  # Symbols join the operands of a run, and words join the runs.
        remaining = iter(node.values)
        for operand in remaining:
            if isinstance(operand, ast.Name) and operand.id == _SYMBOL:
                runs[-1].append(next(remaining))
            else:
                runs.append([operand])
        symbol = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands = [self._joined_by(symbol, run) for run in runs]
        if len(operands) == 1:
            return operands[0]
        return ast.BoolOp(node.op, operands)

    def _joined_by(self, symbol: ast.operator, operands: list[ast.expr]) -> ast.expr:
        """Operands with a symbol between them. As in Python, ``a ^ b & c`` is ``a ^ (b & c)``."""
        first, *others = operands
        is_and = isinstance(symbol, ast.BitAnd)
        if is_and and any(map(self._is_bare_exclusive_or, others)):
            raise DataError("An expression has both ^ and &. Put parentheses around the one that comes first.")
        joined = self.visit(first)
        if is_and and isinstance(joined, ast.BinOp) and self._is_bare_exclusive_or(first):
            joined.right = self._extended(joined.right, symbol, others)
            return joined
        return self._extended(joined, symbol, others)

    def _extended(self, joined: ast.expr, symbol: ast.operator, operands: list[ast.expr]) -> ast.expr:
        for operand in operands:
            joined = _joined(joined, symbol, self.visit(operand))
            if not self._in_parentheses(operand):
                joined.end_col_offset = operand.end_col_offset  # As in Python's own trees, for `may_test_bits`.
        return joined

    def _is_bare_exclusive_or(self, node: ast.expr) -> bool:
        return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and not self._in_parentheses(node)

    def _in_parentheses(self, node: ast.expr) -> bool:
        code = self._code.encode()  # A node's offsets count bytes.
        before = code[: node.col_offset].rstrip()
        after = code[node.end_col_offset :].lstrip()
        return before.endswith(b"(") and after.startswith(b")")


def _joined(left: ast.expr, symbol: ast.operator, right: ast.expr) -> ast.expr:
    """Two operands of ``&`` or ``|``.

    ``flags & 4 > 0`` and ``0 < flags & 4`` test bits: nobody means to compare 4 with 0, or to take 4 for a condition.
    There the symbol binds first, as it does in Python.
    """
    match left, right:
        case _, ast.Compare(left=ast.Constant() as mask, comparators=[ast.Constant()] as limit, ops=relation):
            return ast.Compare(ast.BinOp(left, symbol, mask), relation, limit)
        case ast.Compare(left=ast.Constant() as bound, comparators=[flags], ops=relation), ast.Constant():
            return ast.Compare(bound, relation, [ast.BinOp(flags, symbol, right)])
    return ast.BinOp(left, symbol, right)
