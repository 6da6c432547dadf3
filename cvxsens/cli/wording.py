"""The library's messages name Python arguments. Here they name the flags that do the same."""

from __future__ import annotations

import shlex
from collections.abc import Mapping

from cvxsens.errors import Mention, Message

_SPECIAL: dict[tuple[str, object], str] = {
    ("stabilized", False): "--unstabilized",
    ("solver", None): "leave out --solver",
    ("decimal", "."): "--decimal '.'",
    ("decimal", ","): "--decimal ','",
    ("target_decimal", "."): "--target-decimal '.'",
    ("target_decimal", ","): "--target-decimal ','",
}
# The Python names that differ from their flags. A class stands for its first argument.
_RENAMED = {
    "times": "curves",
    "EstimatingEquations": "estimating_equations",
    "OddsRatio": "odds_ratio",
    "QuantileBalancing": "quantile_balancing",
    "RestrictedMean": "restricted_mean",
    "RiskRatio": "risk_ratio",
    "StableBalancing": "stable_balancing",
    "Trimmed": "trim",
    "VarianceRatio": "variance_ratio",
}


def flag_for(name: str) -> str:
    return "--" + _RENAMED.get(name, name).lower().replace("_", "-")


def in_flags(message: str) -> str:
    return Message(message).spelt(_spell)


def _spell(mention: Mention) -> str:
    if mention.name is None:
        return str(mention.value)
    flag = flag_for(mention.name)
    if mention.value is ... or mention.value is True:
        return flag
    if isinstance(mention.value, str | bool | None) and (mention.name, mention.value) in _SPECIAL:
        return _SPECIAL[mention.name, mention.value]
    return f"{flag} {_as_typed_in_shell(mention.value)}"


def _as_typed_in_shell(value: object) -> str:
    if isinstance(value, str) and " " in value:
        return shlex.quote(value)
    if isinstance(value, Mapping):
        return " ".join(f"{key}={item}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return " ".join(map(str, value))
    if isinstance(value, float):
        return f"{value:g}"
    return str(value)
