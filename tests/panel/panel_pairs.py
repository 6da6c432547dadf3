"""Panels, each as a study and as the arms of the plain program."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import plain_panel
import plain_stages

import cvxsens as cs

FINAL = plain_panel.simulate(0)
LOSSY = plain_panel.simulate(1, n=300, loss=0.1)
TIMED = plain_panel.simulate(2, n=300, loss=0.1, hazard=0.15)


@dataclass(frozen=True, eq=False)
class Design:
    """``rules`` maps each strategy to its coefficient."""

    table: object
    rules: dict = field(default_factory=lambda: {1: 1.0, 0: -1.0})
    statistic: object = None
    query: str = None
    survey: str = None
    given: str = None
    never_stops: bool = False
    stabilized: bool = True

    def but(self, **changes):
        return replace(self, **changes)

    def study(self, **changes):
        settings = {
            "outcome": "y",
            "treatment": "a",
            "covariates": "x + v + lag(a)",
            "censoring": "x",
            "panel": ("id", "t"),
            "statistic": self.statistic,
            "among": self.query,
            "sample_weights": self.survey,
            "stabilized": self.stabilized,
        }
        if "stop" in self.table:
            settings |= {"outcome": "stop", "event": "event" if self._cause is None else "cause"}
        if self.given is not None:
            settings["weights"] = cs.Given(propensity=self.given)
        if any(isinstance(rule, str) for rule in self.rules):
            rules = [rule.replace("a_before", "lag(a)") if isinstance(rule, str) else rule for rule in self.rules]
            settings["estimand"] = cs.Policy(*rules[:1], against=rules[1] if rules[1:] else None)
        elif list(self.rules) != [1, 0]:
            settings["estimand"] = cs.Contrast(self.rules)
        return cs.Study(changes.pop("table", self.table), **settings | changes)

    @property
    def _cause(self):
        return getattr(self.statistic, "cause", None)

    def _values(self, last):
        if isinstance(self.statistic, cs.RestrictedMean):
            return np.minimum(last["stop"], self.statistic.horizon)
        if isinstance(self.statistic, cs.Risk):
            is_event = last["event"] == 1 if self._cause is None else last["cause"] == self._cause
            return is_event & (last["stop"] <= self.statistic.horizon)
        return last["y"]

    def rows(self):
        rows = plain_panel.with_history(self.table, getattr(self.statistic, "horizon", None))
        rows["mass"] = 1.0 if self.survey is None else rows[self.survey]
        return plain_panel.with_chances(rows, given=self.given, never_stops=self.never_stops)

    @cached_property
    def arms(self):
        rows = self.rows()
        if self.query is not None:
            rows = rows[rows["id"].isin(rows.query(f"t == 0 and ({self.query})")["id"])]
        return [
            plain_panel.arm(rows, rule, self._values, coefficient=coefficient, stabilized=self.stabilized)
            for rule, coefficient in self.rules.items()
        ]

    def estimate(self):
        return plain_stages.estimate(self.arms)

    def bounds(self, sets, extremes=plain_stages.extreme_means):
        return sum(plain_stages.bounds([arm], plain_panel.in_each_period(arm, sets), extremes) for arm in self.arms)


def ends(bounds):
    return [bounds.lower, bounds.upper]


def text_of(result):
    return " ".join(str(result).split())


COHORT = Design(LOSSY)
RISK = Design(TIMED, statistic=cs.Risk(3))
DESIGNS = {
    "final outcome": Design(FINAL),
    "loss": COHORT,
    "risk": RISK,
    "horizon inside a period": RISK.but(statistic=cs.Risk(2.5)),
    "competing causes": RISK.but(statistic=cs.Risk(3, cause=1)),
    "restricted mean": RISK.but(statistic=cs.RestrictedMean(2.5)),
    "dynamic rule": Design(LOSSY, {"(x > 0) | (a_before == 1)": 1.0, 0: -1.0}),
    "one rule": RISK.but(rules={"x > -0.5": 1.0}),
    "three levels": Design(plain_panel.simulate(3, n=400, periods=2, levels=3), {2: 0.5, 1: 0.5, 0: -1.0}),
    "never stopped": Design(plain_panel.simulate(4, n=300, loss=0.1, never_stops=True), never_stops=True),
    "given": Design(LOSSY, given="chance"),
    "survey weights": RISK.but(survey="survey"),
    "among": Design(LOSSY, query="x > -1"),
    "unstabilised": RISK.but(stabilized=False),
}
