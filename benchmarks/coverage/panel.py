"""The analyses of a treatment over time, and their worlds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import cvxsens as cs
from benchmarks.coverage.cases import Case


class ThreePeriods(Case):
    """Illness drives the treatment and responds to it. No one is lost."""

    def table(self, rng: np.random.Generator, world: str, n: int) -> pd.DataFrame:
        ill, z, y = np.zeros((3, n))
        periods = []
        for t in range(3):
            ill = 1 * (rng.random(n) < expit(1.2 * ill - 0.8 * z - 0.2))
            habit = 2.4 * z - 1.2 if t else 0.0
            z = 1 * (rng.random(n) < expit(0.8 * ill - 0.4 + habit))
            y = y + z / 2 - ill
            periods.append(pd.DataFrame({"id": np.arange(n), "t": t, "ill": ill, "z": z}))
        periods[-1]["y"] = y + rng.normal(size=n) * (1 + ill / 2)
        return pd.concat(periods, ignore_index=True)


@dataclass(frozen=True)
class SimulatedPanel(Case):
    """`simulate_panel`, in which about 4% are lost in each period and a quarter start the treatment in the first."""

    n_periods: int = 4

    def table(self, rng: np.random.Generator, world: str, n: int) -> pd.DataFrame:
        outcome = "event" if "event" in self.settings else "score"
        return cs.datasets.simulate_panel(n, self.n_periods, outcome=outcome, seed=rng).data


_ILLNESS = {"covariates": "ill + lag(z) + I(t == 0)", "panel": ("id", "t")}
_SCORE = {
    "outcome": "score",
    "treatment": "treated",
    "covariates": "age + unwell + lag(treated)",
    "censoring": "unwell",
    "panel": ("person", "period"),
}
_EVENT = _SCORE | {"outcome": "stop", "event": "event", "statistic": cs.Risk(4)}
_BOXES: dict[str, Any] = {"worlds": ("easy",), "sizes": (1000, 4000), "population": 400_000}
_TEN: dict[str, Any] = _BOXES | {"worlds": ("poor overlap",), "n_periods": 10}
_TOTALS: dict[str, Any] = _BOXES | {"sizes": (1000,), "share": 0.2, "population": 100_000, "most_resamples": 100}
_HISTORY = "ill * lag(ill) * lag(ill, 2)"
_BALANCED = cs.OddsRatio(2) & cs.EstimatingEquations("ill + lag(ill) + lag(ill, 2)")

PANEL_CASES = [
    ThreePeriods("Panel: 3 periods, box", cs.OddsRatio(1.5), _ILLNESS, **_BOXES),
    ThreePeriods("Panel: 3 periods, equations", _BALANCED, _ILLNESS, **_TOTALS),
    ThreePeriods("Panel: 3 periods, quantiles", cs.QuantileBalancing(1.5, _HISTORY), _ILLNESS, **_TOTALS),
    SimulatedPanel("Panel: 10 periods, as fitted", cs.OddsRatio(1), _SCORE, **_TEN),
    SimulatedPanel("Panel: 10 periods, box", cs.OddsRatio(1.25), _SCORE, **_TEN),
    SimulatedPanel("Panel: Risk(4), as fitted", cs.OddsRatio(1), _EVENT, **_BOXES),
    SimulatedPanel("Panel: Risk(4), boxes", cs.OddsRatio(1.25) & cs.OddsRatio(2).at("follow-up"), _EVENT, **_BOXES),
]
