"""The worlds and the analyses on which the intervals' coverage is measured."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

import cvxsens as cs
from benchmarks.recipes import BOOK, LazyBalance, limited_spread

COVARIATES = "x1 + x2 + x3"
QUADRATIC = "(x1 + x2 + x3)**2 + I(x1**2) + I(x2**2) + I(x3**2)"
SLOPES = {"easy": 0.5, "poor overlap": 1.7, "skewed": 0.5, "rare events": 0.5}
BOTH = ("easy", "poor overlap")


def draw(rng: np.random.Generator, world: str, n: int, clustered: bool = False) -> pd.DataFrame:
    """Three standard normal covariates, a logistic treatment, and an outcome that is not linear in them.

    With ``clustered``, each five observations share half the variance of the first covariate and of the noise.
    """
    (x1, x2, x3, noise), cluster = rng.normal(size=(4, n)), np.arange(n) // 5
    if clustered:
        x1, noise = (np.array([x1, noise]) + rng.normal(size=(2, cluster[-1] + 1))[:, cluster]) / np.sqrt(2)
    logit = SLOPES[world] * (0.8 * x1 - 0.6 * x3) - 0.2
    z = (rng.random(n) < expit(logit)).astype(int)
    dose = (rng.random(n) > softmax(np.outer([-0.5, 0, 0.5], logit), axis=0).cumsum(axis=0)[:2]).sum(axis=0)
    y = x1 + 0.4 * x2**2 + np.tanh(x3) + z * (1 + 0.3 * x2) + noise
    if world == "skewed":
        y = np.exp(0.4 * x1 + 0.3 * z + noise)
    if world == "rare events":
        y = 1.0 * (rng.random(n) < expit(-3.7 + 0.6 * x1 + 0.4 * z))
    time, censored = rng.exponential(8 * np.exp(0.4 * z - 0.5 * x1)), rng.exponential(12, n)
    table = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "z": z, "y": y, "score": expit(logit), "dose": dose})
    survey = {"cluster": cluster, "stratum": cluster // 2, "weight": np.exp(0.4 * x2)}
    # Loss follows a covariate that the outcome follows. It does so among the treated alone, so its bias cannot cancel.
    lost, stays = rng.exponential(10 * np.exp(-0.8 * x1 * z)), rng.random(n) < expit(1.2 - 0.8 * x2 * z)
    cause = np.where(rng.random(n) < expit(0.5 + 0.5 * x2), 1, 2)
    return table.assign(
        true_time=time,
        true_cause=cause,
        followed=np.minimum(time, lost),
        cause=cause * (time <= lost),
        measured=np.where(stays, y, np.nan),
        site=np.arange(n) % 8,
        half=np.arange(n) % 2,
        time=np.minimum(time, censored),
        event=1 * (time <= censored),
        **survey,
    )


@dataclass(frozen=True)
class Case:
    """``share`` is the part of the runs that a slow case gets. ``population`` is the size that gives its truth.

    ``without_loss`` replaces the settings for that truth. With ``terms``, the bounds are on the last coefficient of
    the effect's regression on them.
    """

    name: str
    model: cs.ConstraintSet
    settings: Mapping[str, Any] = field(default_factory=dict)
    worlds: tuple[str, ...] = BOTH
    share: float = 1.0
    population: int = 1_000_000
    sizes: tuple[int, ...] = ()
    most_resamples: int = 1_000_000
    without_loss: Mapping[str, Any] | None = None
    terms: str = ""

    def table(self, rng: np.random.Generator, world: str, n: int) -> pd.DataFrame:
        return draw(rng, world, n, "cluster" in self.settings)

    def analyse(self, table: pd.DataFrame, is_population: bool = False, **bootstrap: Any) -> pd.DataFrame:
        settings = {**self.settings, **((is_population and self.without_loss) or {})}
        study = cs.Study(table, **{"outcome": "y", "treatment": "z", "covariates": COVARIATES, **settings})
        if self.terms:
            return study.conditional_effects(self.model, self.terms, **bootstrap).to_frame().tail(1)
        return study.compare({"": self.model}, **bootstrap).to_frame()


_ODDS, _EVERY = cs.OddsRatio(2), tuple(SLOPES)
_ROWS: dict[str, Any] = {"share": 0.25, "population": 300_000}
_SMOOTH = _ODDS & cs.Lipschitz(0.5, on="y")
_SMALL: dict[str, Any] = {"share": 0.1, "population": 12_000, "sizes": (100, 200, 400)}
_TIMED = {"outcome": "time", "event": "event"}
_DOSES = {"treatment": "dose", "estimand": cs.Contrast({2: 1, 0: -1})}
_LEARNER = cs.Propensity(LogisticRegression(C=1e6), folds=2)


def _own(name: str, model: cs.ConstraintSet, population: int = 60_000, runs: int = 50, **settings: Any) -> Case:
    """A set that a user writes. Most need a solver in each resample, so they get one size and fewer runs."""
    settings = {"estimand": "att"} | settings
    return Case(
        f"Own: {name}", model, settings, share=runs / 300, population=population, sizes=(500,), most_resamples=100
    )


def _with_loss(name: str, censoring: str | None = "x1:z", share: float = 0.5, **settings: Any) -> Case:
    """The truth comes from a population in which nobody is lost."""
    if "statistic" in settings:
        suffix = "" if getattr(settings["statistic"], "cause", None) else " > 0"
        seen = {"outcome": "followed", "event": "cause" + suffix}
        whole = {"outcome": "true_time", "event": "true_cause" + suffix}
    else:
        seen, whole = {"outcome": "measured", "missing": "drop"}, {"outcome": "y"}
    settings |= seen | {"censoring": censoring}
    return Case(
        name, cs.OddsRatio(1.25), settings, share=share, population=400_000, without_loss=whole | {"censoring": None}
    )


CASES = [
    Case("No confounding", cs.OddsRatio(1), worlds=_EVERY),
    Case("OddsRatio(2)", _ODDS, worlds=_EVERY),
    Case("RiskRatio(1.5)", cs.RiskRatio(1.5), worlds=_EVERY),
    Case("QuantileBalancing(2)", cs.QuantileBalancing(2), **_ROWS),
    Case("VarianceRatio(0.2)", cs.VarianceRatio(0.2), share=0.5),
    Case("Divergence chi2, 0.1", cs.Divergence("chi2", 0.1), worlds=_EVERY[:3], share=0.5),
    Case("Divergence kl, 0.05", cs.Divergence("kl", 0.05), share=0.5),
    Case("Divergence tv, 0.05", cs.Divergence("tv", 0.05), share=0.5),
    Case("Divergence tv, 0.05, Risk(5)", cs.Divergence("tv", 0.05), _TIMED | {"statistic": cs.Risk(5)}, share=0.5),
    Case("OddsRatio(2), Lipschitz(0.5)", _SMOOTH, {"estimand": "att"}, **_SMALL),
    Case("Positivity(0.02), 4 equations", cs.Positivity(0.02) & cs.EstimatingEquations(), **_ROWS),
    Case("OddsRatio(3), 10 equations", cs.OddsRatio(3) & cs.EstimatingEquations(QUADRATIC), **_ROWS),
    Case("OddsRatio(2), 4 equations to 0.05", _ODDS & cs.EstimatingEquations(tolerance=0.05), **_ROWS),
    Case("EntropyBalancing", _ODDS, {"weights": cs.EntropyBalancing(), "estimand": "att"}, share=0.5),
    Case("StableBalancing(0.02)", _ODDS, {"weights": cs.StableBalancing(0.02), "estimand": "att"}, share=0.5),
    Case("Three arms", _ODDS, _DOSES, share=0.5),
    Case("ContinuationRatio", _ODDS, _DOSES | {"weights": cs.ContinuationRatio([0, 1, 2])}, share=0.5),
    Case("Propensity, logistic", _ODDS, {"weights": _LEARNER}, share=0.1, population=300_000),
    Case("Given, true scores", _ODDS, {"weights": cs.Given(propensity="score")}),
    Case("Linear outcome model", _ODDS, {"outcome_model": "linear"}, share=0.5),
    Case("Unstabilised", _ODDS, {"stabilized": False}),
    Case(
        "Survey, 2 clusters a stratum", _ODDS, {"cluster": "cluster", "strata": "stratum", "sample_weights": "weight"}
    ),
    Case("Treated", _ODDS, {"estimand": "att"}),
    Case("Ratio", _ODDS, {"effect": "ratio"}, worlds=_EVERY[2:]),
    Case("Among x2 > 0", _ODDS, {"among": "x2 > 0"}),
    Case("Overlap()", _ODDS, {"among": cs.Overlap()}),
    Case("Trimmed(0.1)", _ODDS, {"among": cs.Trimmed(0.1)}),
    Case("Quantile(0.5)", _ODDS, {"statistic": cs.Quantile(0.5)}),
    Case("Quantile(0.9)", _ODDS, {"statistic": cs.Quantile(0.9)}),
    Case("RestrictedMean(5)", _ODDS, _TIMED | {"statistic": cs.RestrictedMean(5)}),
    Case("Risk(5), ratio", _ODDS, _TIMED | {"statistic": cs.Risk(5), "effect": "ratio"}),
    Case("Policy, x2 > 0 against all", _ODDS, {"estimand": cs.Policy("x2 > 0", against=1)}, share=0.5),
    Case("Conditional effect, slope", _ODDS, share=0.5, terms="x2"),
    _with_loss("Dropout, with censoring=", "x2:z"),
    _with_loss("Dropout, complete cases", None),
    _with_loss("Risk(5), with censoring=", statistic=cs.Risk(5)),
    _with_loss("Risk(5), censoring ignored", None, statistic=cs.Risk(5)),
    _with_loss("Competing events, with censoring=", statistic=cs.Risk(5, cause=1)),
    _with_loss("Median survival, with censoring=", share=0.25, statistic=cs.Quantile(0.5)),
]
_WIDE, _TOTAL = cs.OddsRatio(5), cs.EstimatingEquations("1")
CASES += [
    _own("the README's model", _ODDS & cs.EstimatingEquations("x1 + x2") & limited_spread, runs=30),
    _own("lazy balance", cs.OddsRatio(3) & LazyBalance(0.05)),
    _own("c-dependence", _WIDE & BOOK["c_dependence"](0.05)),
    _own("mean square", BOOK["mean_square"](1.05)),
    _own("effective size", _ODDS & BOOK["effective_size"](0.9)),
    _own("Rosenbaum, 8 strata", BOOK["rosenbaum"](2).within("site"), runs=30),
    _own("Cressie-Read, 2 strata", BOOK["cressie_read"](0.05).within("half"), 20_000, 30),
    _own("monotone", _ODDS & BOOK["monotone"](1), 12_000),
    _own("one direction", _ODDS & BOOK["one_direction"](1)),
    _own("tail average", _WIDE & BOOK["tail_average"](2), 30_000, 30),
    _own("Wasserstein", BOOK["wasserstein"](0.5), 20_000, 30),
    _own("kernel distance", _ODDS & BOOK["kernel_distance"](0.02, ["x1"]), 6_000, 30),
    _own("second moments", _ODDS & BOOK["second_moments"](1.1, "x1 + x2"), 30_000, 30),
    _own("negative control (joint)", _ODDS & _TOTAL & BOOK["negative_control"]("x1"), estimand="ate"),
    _own("register", _ODDS & BOOK["known_mean"]("x2", 0.0)),
]
