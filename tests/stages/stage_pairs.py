"""Studies with several stages and models that doubt them, each beside its counterpart in `plain_stages`."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pairs
import plain_stages
from plain_stages import FOLLOW_UP_TERMS, SELECTION_TERMS
from plain_targets import HORIZON

import cvxsens as cs

TABLE = plain_stages.simulate(3)
TARGET = plain_stages.simulate_target(3)
MEANS = {"x1": 0.25, "flag": 0.6}
TIMES = {
    "risk": (cs.Risk(HORIZON), lambda table: (table["event"] == 1) & (table["time"] <= HORIZON)),
    "restricted mean": (cs.RestrictedMean(HORIZON), lambda table: np.minimum(table["time"], HORIZON)),
}


@dataclass(frozen=True, eq=False)
class Design:
    """The fields are arguments of `plain_stages.arms`. Only the library's study takes the ``extras``."""

    loss: str = None
    target: object = None
    target_weights: str = None
    query: str = None
    time: str = "risk"
    quantile: float = None
    options: dict = field(default_factory=dict)
    extras: dict = field(default_factory=dict)
    table: object = field(default_factory=lambda: TABLE)

    def but(self, **options):
        return replace(self, options=self.options | options)

    @property
    def stages(self):
        is_present = {
            "selection": self.target is not None,
            "treatment": self.options.get("estimand") != "volunteers",
            "follow-up": self.loss is not None,
        }
        return [stage for stage in is_present if is_present[stage]]

    def study(self, **changes):
        return self._study_with(**changes) if changes else self._study

    @cached_property
    def _study(self):
        return self._study_with()

    def _study_with(self, **changes):
        settings = self.options | self.extras
        if settings.get("estimand") == "volunteers":
            settings |= {"estimand": "mean", "outcome": "y"}
        if self.loss in ("logistic", "cox"):
            settings["censoring"] = FOLLOW_UP_TERMS
        if self.loss == "logistic":
            settings["outcome"] = "seen"
        elif self.loss is not None:
            settings |= {"outcome": "time", "event": "event", "statistic": TIMES[self.time][0]}
        if self.quantile is not None:
            settings["statistic"] = cs.Quantile(self.quantile)
        settings["among"] = self.query
        if self.target is not None:
            target = cs.Target(self.target, SELECTION_TERMS, self.target_weights)
            settings["among"] = target if self.query is None else (self.query, target)
        return pairs.study_of(self.table, **settings | changes)

    @cached_property
    def arms(self):
        values = TIMES[self.time][1] if self.loss in ("cox", "kaplan-meier") else None
        return plain_stages.arms(
            self.table, self.loss, self.target, self.target_weights, self.query, values, **self.options
        )

    def bounds(self, model):
        return plain_stages.bounds(self.arms, model)

    def resample(self, seed, b):
        table, target = plain_stages.resample(self.table, self.target, seed, b, self.extras.get("cluster"))
        return replace(self, table=table, target=target)


COHORT = Design(loss="logistic")
CARRIED = Design(target=TARGET)
MATCHED = Design(target=MEANS)
THREE_STAGES = Design(loss="logistic", target=TARGET)


def boxes(stages, gamma=1.5):
    """The same odds ratio at each of these stages, for the library and for the plain program."""
    model = joined(cs.OddsRatio(gamma).at(stage) for stage in stages)
    return model, {stage: [plain_stages.odds_ratio(gamma)] for stage in stages}


def balanced(stages, gamma=2.5):
    """The same, with each stage's estimating equations."""
    model = joined((cs.OddsRatio(gamma) & cs.EstimatingEquations()).at(stage) for stage in stages)
    return model, {stage: [plain_stages.odds_ratio(gamma), plain_stages.equations()] for stage in stages}


def joined(sets):
    model, *others = sets
    for other in others:
        model = model & other
    return model
