"""The library's messages name Python arguments. Here they name the flags that do the same."""

from __future__ import annotations

import re
from collections.abc import Callable


def _contrast(match: re.Match[str]) -> str:
    terms = re.findall(r"""('[^']*'|"[^"]*"|[^\s,:]+): ([^,]+)""", match[1])
    return " ".join(["--contrast", *(f"{level}={coefficient}" for level, coefficient in terms)])


def _flag(match: re.Match[str]) -> str:
    value = (match.groupdict().get("value") or "").strip("'")
    return f"--{match['name'].replace('_', '-')} {value}".strip()


_ARGUMENTS = "missing|estimand|effect|treated|treatment|cluster|outcome_model|sample_weights|n_jobs|n_boot|null|margin"
_REWRITES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"(?:estimand=)?Contrast\(\{(.*?)\}\)", _contrast),
    (r"StableBalancing\(tolerance=([^)]+)\)", r"--stable-balancing \1"),
    (r"(?<= is )tolerance=", "--estimating-equations "),
    (
        r"OddsRatio\(2\), Positivity\(0\.01\) or EstimatingEquations\(\)",
        "--odds-ratio 2, --positivity 0.01 or --estimating-equations",
    ),
    (r"study\.least_feasible\(family\) finds", "Several values after the model's flag show"),
    (r"Try solver=None or another solver", "Leave out --solver, or name another"),
    (r"(\d rows?) \(index ", r"\1 (counting from the first row of data: "),
    (r", with pandas\.cut for example", ""),
    (r"leave solver=None", "leave out --solver"),
    (r"(?<= with )on=", "--lipschitz-on"),
    (r"give a list of column names", "use --covariate-columns"),
    (r" before you build the study", " in the file"),
    (r"stabilized=False", "--unstabilized"),
    (rf"(?<![\w'\"(])(?P<name>{_ARGUMENTS})=(?P<value>'\w+'|\w+)?", _flag),
    (r"^(?P<name>n_boot|n_jobs|level|seed|null|margin)(?= (?:must|is past|cannot))", _flag),
]


def in_flags(message: str) -> str:
    for pattern, replacement in _REWRITES:
        message = re.sub(pattern, replacement, message)
    return message
