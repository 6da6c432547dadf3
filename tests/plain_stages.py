"""A slow, plain program for weights in stages. It imports nothing from cvxsens, so it can check it.

An `Arm` has any list of stages. ``V[k]`` is the product of the true weights of stage ``k`` and all later ones, and each
has its own variable. A *model* maps a stage's name, or "overall", to a list of sets. A set is a function from
``(V[k], V[k+1], stage, arm)`` to cvxpy constraints. A stage that the model does not name keeps its fitted weights.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import plain
import statsmodels.api as sm
from plain_targets import HORIZON
from scipy import optimize, special

SELECTION_TERMS = ["x1", "flag"]
FOLLOW_UP_TERMS = ["x1", "x2"]


@dataclass(frozen=True)
class Stage:
    """``fitted`` and ``design`` have a row for each complete observation of the arm.

    ``target`` has the design's totals over all who reached the stage, and its first column is the constant. An
    observation whose outcome was known before the stage has the fitted weight 1, and zeros in the design.
    """

    name: str
    fitted: np.ndarray
    offset: float
    design: np.ndarray
    target: np.ndarray

    def part(self, is_kept):
        return replace(self, fitted=self.fitted[is_kept], design=self.design[is_kept])


@dataclass(frozen=True)
class Arm:
    """``size`` is that of the target population, and ``added`` is the outcome model's mean prediction."""

    stages: list
    values: np.ndarray
    sample_weights: np.ndarray
    size: float
    coefficient: float = 1.0
    level: int = 1
    stabilized: bool = True
    added: float = 0.0
    data: pd.DataFrame = None

    def fitted_from(self, position):
        """The product of the fitted weights from this stage on."""
        return np.prod([np.ones(len(self.values)), *(stage.fitted for stage in self.stages[position:])], axis=0)

    def fitted_after(self, stage):
        names = [other.name for other in self.stages]
        return self.fitted_from(len(names) if stage.name == "overall" else names.index(stage.name) + 1)

    def mean(self, product):
        total = self.sample_weights @ product if self.stabilized else self.size
        return self.added + (self.sample_weights * self.values) @ product / total

    def part(self, is_kept):
        return replace(
            self,
            stages=[stage.part(is_kept) for stage in self.stages],
            values=self.values[is_kept],
            sample_weights=self.sample_weights[is_kept],
            data=self.data[is_kept],
        )


# Sets


def box(limits):
    """``limits(stage, arm)`` gives the least and the greatest weight of each observation."""

    def stated(product, later, stage, arm):
        low, high = limits(stage, arm)
        return [product >= cp.multiply(low, later), product <= cp.multiply(high, later)]

    return stated


def odds_limits(stage, gamma):
    return np.sort(stage.offset + np.outer([1 / gamma, gamma], stage.fitted - stage.offset), axis=0)


def odds_ratio(gamma):
    return box(lambda stage, arm: odds_limits(stage, gamma))


def equations(terms=None, target="population"):
    """``terms(stage, arm)`` replaces the stage's design, and then the target must be "nominal"."""

    def stated(product, later, stage, arm):
        design = stage.design if terms is None else terms(stage, arm)
        totals = design.T * arm.sample_weights
        wanted = stage.target if target == "population" else totals @ (stage.fitted * arm.fitted_after(stage))
        return [totals @ product == wanted]

    return stated


def of_own_weights(plain_set):
    """A set of `plain`, for the product or for a stage after which none varies."""

    def stated(product, later, stage, arm):
        after = arm.fitted_after(stage)
        seen = SimpleNamespace(nominal=stage.fitted, offset=stage.offset, sample_weights=arm.sample_weights * after)
        return plain_set(product / after, seen)

    return stated


# Bounds


def constraints_on_products(arm, model):
    """The variable ``V[1]``, and all the constraints."""
    later = np.ones(len(arm.values))
    constraints = []
    for stage in reversed(arm.stages):
        if stage.name in model:
            product = cp.Variable(len(arm.values), nonneg=True)
            constraints += [part for stated in model[stage.name] for part in stated(product, later, stage, arm)]
        else:
            product = cp.multiply(stage.fitted, later)
        later = product
    if list(model) == ["overall"]:
        later = cp.Variable(len(arm.values), nonneg=True)
    for stated in model.get("overall", []):
        overall = replace(arm.stages[0], name="overall", fitted=arm.fitted_from(0))
        constraints += stated(later, np.ones(len(arm.values)), overall, arm)
    return later, constraints


def extreme_means(arm, model, signs=(-1, 1)):
    """The arm's least and greatest mean, by Dinkelbach's iteration."""
    product, constraints = constraints_on_products(arm, model)
    estimate = arm.mean(arm.fitted_from(0))
    if not constraints:
        return np.full(len(signs), estimate)
    gains = cp.Parameter(len(arm.values))
    problem = cp.Problem(cp.Maximize(gains @ product), constraints)

    def extreme(sign):
        best = estimate
        for _ in range(30):
            centre = best - arm.added if arm.stabilized else 0.0
            gains.value = sign * arm.sample_weights / arm.sample_weights.mean() * (arm.values - centre)
            if not plain._solved(problem):
                raise plain.EmptyError
            previous = best
            best = arm.mean(product.value)
            if abs(best - previous) < 1e-7 or not arm.stabilized:
                return best
        raise RuntimeError("Dinkelbach's iteration did not settle.")

    return np.array([extreme(sign) for sign in signs])


def extreme_quantiles(arm, model, q):
    """The least value at which the share at or below it can reach q, and the least at which it must."""
    values = np.unique(arm.values)
    ends = []
    for sign in (-1, 1):
        low, high = 0, len(values) - 1
        while low < high:
            middle = (low + high) // 2
            (above,) = extreme_means(replace(arm, values=1.0 * (arm.values > values[middle])), model, [sign])
            low, high = (low, middle) if 1 - above >= q - 1e-8 else (middle + 1, high)
        ends.append(values[low])
    return np.array(ends)


def bounds(every_arm, model, extremes=extreme_means):
    return sum(np.sort(arm.coefficient * extremes(arm, model)) for arm in every_arm)


def estimate(every_arm):
    return sum(arm.coefficient * arm.mean(arm.fitted_from(0)) for arm in every_arm)


# A study with selection, a treatment and follow-up


def simulate(seed, n=200):
    """The table of `plain`, with an outcome ``seen`` in those who stayed, and a ``time`` that may be censored."""
    table = plain.simulate(seed, n, selection=0.3)
    rng = np.random.default_rng([seed, 1])
    stays = rng.random(n) < special.expit(1.2 - 0.4 * table["x1"] - 0.4 * table["a"])
    time = rng.exponential(2.5 * np.exp(0.3 * table["a"] - 0.3 * table["x1"]))
    censored = rng.exponential(6 * np.exp(-0.3 * table["x1"]))
    return table.assign(
        seen=table["y"].where(stays),
        time=np.minimum(time, censored),
        event=1 * (time <= censored),
        survey=rng.uniform(0.5, 2, n),
    )


def simulate_target(seed, n=150):
    rng = np.random.default_rng([seed, 2])
    columns = {"x1": rng.normal(0.3, 1, n), "x2": rng.gamma(4, 0.5, n), "flag": 1 * (rng.random(n) < 0.6)}
    return pd.DataFrame(columns).assign(mass=rng.uniform(5, 20, n))


def odds_against_selection(design, mass, target_design, target_mass):
    stacked = np.vstack([design, target_design])
    is_in_study = np.arange(len(stacked)) < len(design)
    return np.exp(-design @ plain.logistic(stacked, is_in_study, np.concatenate([mass, target_mass])))


def entropy_weights(design, mass, totals):
    """Exponential in the design, with these totals."""
    start = np.zeros(design.shape[1])
    slopes = optimize.root(lambda b: (mass * np.exp(design @ b)) @ design - totals, start, tol=1e-13).x
    return np.exp(design @ slopes)


def selection_stage(table, mass, target, target_weights=None, kept=lambda rows: 1.0):
    """For the whole study. ``target`` is a table, or a dict of means. ``kept`` marks a table's rows in a query."""
    design = plain.with_constant(table, SELECTION_TERMS)
    if isinstance(target, dict):
        totals = mass.sum() * np.array([1, *(target[name] for name in SELECTION_TERMS)])
        return Stage("selection", entropy_weights(design, mass, totals), 0.0, design, totals)
    target_design = plain.with_constant(target, SELECTION_TERMS)
    target_mass = np.ones(len(target)) if target_weights is None else target[target_weights].to_numpy()
    odds = odds_against_selection(design, mass, target_design, target_mass)
    return Stage("selection", odds, 0.0, design, (target_mass * kept(target)) @ target_design)


def logistic_follow_up(table, codes, mass, is_complete):
    design = np.column_stack([np.eye(codes.max() + 1)[codes], table[FOLLOW_UP_TERMS]])
    return special.expit(design @ plain.logistic(design, is_complete, mass))


def cox_follow_up(table, codes, is_complete):
    """With no sample weights and no tied times."""
    time = np.minimum(table["time"].to_numpy(), HORIZON)
    terms = table[FOLLOW_UP_TERMS].to_numpy()
    risks = np.exp(terms @ sm.PHReg(time, terms, status=~is_complete, strata=codes).fit().params)
    hazard = np.zeros(len(table))
    for lost in np.flatnonzero(~is_complete):
        is_at_risk = (codes == codes[lost]) & (time >= time[lost])
        hazard[is_at_risk] += 1 / risks[is_at_risk].sum()
    return np.exp(-hazard * risks)


def kaplan_meier_follow_up(time, is_complete, weights):
    chance = np.ones(len(time))
    for lost in np.flatnonzero(~is_complete):
        chance[time > time[lost]] *= 1 - weights[lost] / weights[time >= time[lost]].sum()
    return chance


def arms(table, loss=None, target=None, target_weights=None, query=None, values=None, **options):
    """The arms of `plain.arms`, which takes the ``options``, with the stages that lie before and after its own.

    ``loss`` is "logistic" for the outcome ``seen``, or "cox" or "kaplan-meier" for ``time``. The estimand "volunteers"
    is a mean with no non-response. ``values`` maps the table to what is averaged.
    """
    is_volunteers = options.get("estimand") == "volunteers"
    outcome_model = options.pop("outcome_model", None)
    treated = plain.arms(table, **options | ({"estimand": "mean"} if is_volunteers else {}))
    mass = treated[0].all_mass
    codes = table["dose" if isinstance(options.get("estimand"), dict) else "a"].to_numpy()
    outcome = np.asarray(table["y"] if values is None else values(table), float)
    design = plain.with_constant(table)

    def kept(rows):
        return np.ones(len(rows), bool) if query is None else rows.eval(query).to_numpy()

    is_complete = np.ones(len(table), bool)
    if loss == "logistic":
        is_complete = table["seen"].notna().to_numpy()
        chance = logistic_follow_up(table, codes, mass, is_complete)
    elif loss is not None:
        is_complete = ((table["event"] == 1) | (table["time"] >= HORIZON)).to_numpy()
        chance = cox_follow_up(table, codes, is_complete) if loss == "cox" else None

    standing_for = {"att": 1, "atc": 0, "nonrespondent_mean": 0}.get(str(options.get("estimand")))
    reached = mass * kept(table) * (True if standing_for is None else codes == standing_for)
    selection = None if target is None else selection_stage(table, mass, target, target_weights, kept)
    found = []
    for one in treated:
        inside = np.ones(len(table), bool) if is_volunteers else one.inside
        stages = [] if selection is None else [selection.part(inside)]
        if one.weighted and not is_volunteers:
            stages.append(Stage("treatment", one.nominal, one.offset, one.design, reached @ design))
        predicted = plain._predictions(
            outcome_model if one.weighted else None, design, outcome, inside & is_complete, mass
        )
        arm = Arm(
            stages=stages,
            values=(outcome - predicted)[inside],
            sample_weights=mass[inside],
            size=reached.sum() if selection is None else selection.target[0],
            coefficient=one.coefficient,
            level=one.level,
            stabilized=one.stabilized,
            added=reached @ predicted / reached.sum(),
            data=table[inside],
        ).part(kept(table)[inside])
        if loss is not None:
            members = inside & kept(table)
            arm = _with_follow_up(arm, is_complete[members], None if chance is None else chance[members])
        found.append(arm)
    return found


def _with_follow_up(arm, is_complete, chance):
    terms = FOLLOW_UP_TERMS
    if chance is None:
        terms = plain.COVARIATES
        weights = arm.sample_weights * arm.fitted_from(0)
        chance = kaplan_meier_follow_up(arm.data["time"].to_numpy(), is_complete, weights)
    design = plain.with_constant(arm.data, terms)
    stage = Stage("follow-up", 1 / chance, 1.0, design, arm.sample_weights @ design)
    return replace(arm, stages=[*arm.stages, stage]).part(is_complete)


def resample(table, target, seed, b, cluster=None):
    """The rows of both tables in resample ``b``. The study is drawn first, and published means are not drawn."""
    rng = np.random.default_rng([seed, b])
    units = np.arange(len(table)) if cluster is None else pd.factorize(table[cluster])[0]
    drawn = rng.integers(0, units.max() + 1, units.max() + 1)
    rows = table.iloc[np.concatenate([np.flatnonzero(units == unit) for unit in drawn])]
    if isinstance(target, pd.DataFrame):
        target = target.iloc[rng.integers(0, len(target), len(target))]
    return rows, target
