"""The result of a search for the sensitivity value."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pandas as pd

from cvxsens.cvx.portable import Portable
from cvxsens.errors import lowered
from cvxsens.models.in_words import symbol_of
from cvxsens.results.context import Inference
from cvxsens.results.methods import Model
from cvxsens.results.report import Report, percent


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SensitivityValue(Inference):
    """How much hidden confounding would overturn the conclusion. `Study.sensitivity_value` makes it.

    Attributes
    ----------
    point_value : float
        The least parameter at which the bounds reach the null, or either of null ± margin. It is the family's first
        value if they do so already, and ``inf`` if they never do.
    value : float
        The same for the confidence interval; ``point_value`` when there is none.
    parameter, model : str
        The parameter's name, and the model at ``value``.
    null, margin, level, n_boot, seed, interval
        As they were used.
    n_feasible, n_failed : int
        The resamples that gave bounds, and that could not be computed, at ``value``.
    point_e_value : float
        For a ratio, VanderWeele and Ding's E-value of the estimate; else NaN. It is the least risk ratio that a hidden
        confounder needs with both the treatment and the outcome to move the estimate to the null. It does not depend
        on the model, and is not on the scale of ``point_value``. For an odds ratio it is that of the same study's risk
        ratio. A ratio of means has one if the outcome cannot be negative.
    e_value : float
        The same for the interval with no hidden confounding; ``point_e_value`` when there are no resamples.

    Examples
    --------
    >>> round(study.sensitivity_value(cs.OddsRatio).point_value, 2)
    1.78
    """

    value: float
    point_value: float
    parameter: str
    null: float
    margin: float | None
    model: str
    n_feasible: int
    n_failed: int
    _family: str
    _family_in_words: Model
    point_e_value: float = math.nan
    e_value: float = math.nan
    _e_value_text: Portable[Callable[[int | None], str]] | None = None

    def to_frame(self) -> pd.DataFrame:
        """The figures as one row."""
        row = {
            "parameter": self.parameter,
            "point_value": self.point_value,
            "value": self.value,
            "null": self.null,
            "margin": self.margin,
            "n_feasible": self.n_feasible,
            "n_failed": self.n_failed,
            "model": self.model,
            "point_e_value": self.point_e_value,
            "e_value": self.e_value,
        }
        return pd.DataFrame([row])

    def _assumptions(self) -> Model:
        return self._family_in_words

    def _parameters(self) -> Iterable[str]:
        return [self.parameter]

    def _headings(self) -> dict[str, str]:
        return super()._headings() | {
            "point_value": "For the bounds",
            "value": f"For the {percent(self.level)} interval" if self._has_interval else "Sensitivity value",
            "point_e_value": "E-value of the estimate",
            "e_value": "E-value of the interval" if self._has_interval else "E-value",
        }

    def _caption(self) -> str:
        return f"Sensitivity value: {lowered(self.estimand)}"

    def _own_sentences(self) -> list[str]:
        symbol = symbol_of(self.parameter)
        subject = "the interval reaches" if self._has_interval else "the bounds reach"
        sentences = [
            *super()._own_sentences(),
            f"The sensitivity value is the first value of {symbol}, as the model is loosened, at which {subject} "
            f"{self._target_text()}.",
        ]
        if self._e_value_text:
            sentences.append("We also computed the E-value (VanderWeele and Ding, 2017).")
        return sentences

    @property
    def _has_interval(self) -> bool:
        return bool(self.n_boot or self._method)

    def _target_text(self) -> str:
        if self.margin is None:
            return f"{self.null:g}"
        return f"{self.null - self.margin:g} or {self.null + self.margin:g}"

    def _report(self, digits: int | None = None) -> Report:
        answer = [("Assuming", self._family)]
        answer += self._context.estimate_line(digits)
        answer.append(("The bounds", self._crossing_text("reach", self.point_value, digits)))
        if self._has_interval:
            label = f"The {percent(self.level)} interval"
            answer.append((label, self._crossing_text("reaches", self.value, digits)))
        if self._e_value_text:
            contrast = (
                "An E-value is the risk ratio that a hidden confounder needs with both the treatment and the outcome. "
                f"The sensitivity value is the model's own {self.parameter}, on another scale: do not compare the two."
            )
            answer.append(("E-value", self._e_value_text.value(digits)))
            answer.append(("", contrast))
        return self._context.report(answer, more=self._method_lines())

    def _crossing_text(self, verb: str, value: float, digits: int | None) -> str:
        """Where the null is reached, such as ``reach 0 at gamma = 1.78``."""
        target = self._target_text()
        if not math.isfinite(value):
            return f"never {verb} {target}"
        pattern = ".4g" if digits is None else f".{digits}f"
        return f"{verb} {target} at {self.parameter} = {value:{pattern}}"
