"""A cohort in periods, and its strategies as the arms of `plain_stages`. It imports nothing from cvxsens."""

import numpy as np
import pandas as pd
import plain
import statsmodels.api as sm
from plain_stages import Arm, Stage, box, equations, extreme_means, odds_limits, odds_ratio
from scipy import special

TREATMENT_TERMS = ["x", "v", "a_before"]
FOLLOW_UP_TERMS = ["x"]


def simulate(seed, n=250, periods=3, loss=0.0, hazard=0.0, levels=2, never_stops=False):
    """The treatment ``a`` lowers the next period's ``x``, which moves the treatment, the loss and the outcomes.

    With a ``hazard`` a row ends at ``stop``, and ``cause`` is 1 or 2 if an event ended it. Events come at any time, and
    losses at the end of a period. Without one, ``y`` is in the last period's rows.
    """
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": np.arange(n), "v": rng.integers(0, 2, n), "survey": rng.uniform(0.5, 2, n)})
    people = people.assign(site=people["id"] // 5, region=people["id"] // 5 % 2, age=rng.normal(size=n))
    x = a = total = np.zeros(n)
    is_present = np.ones(n, bool)
    tables = []
    for t in range(periods):
        x = 0.4 * x - 0.4 * (a > 0) + rng.normal(size=n)
        chance = special.expit(-0.6 + 0.5 * x + 0.3 * people["v"].to_numpy() + 1.8 * (a > 0))
        chance = np.where(never_stops & (a > 0), 1.0, chance)
        a = (rng.random(n) < chance) * rng.integers(1, levels, n)
        total = total + 0.5 * x - 0.3 * a
        rows = people.assign(t=t, x=x, high=1 * (x > 0), a=a, chance=chance)
        stays = rng.random(n) >= special.expit(special.logit(loss) + 0.4 * x)
        if hazard:
            wait = rng.exponential(np.exp(0.3 * a - 0.4 * x) / hazard)
            rows = rows.assign(stop=t + np.minimum(wait, 1), cause=(wait < 1) * rng.choice([1, 1, 2], n))
            rows["event"] = 1 * (rows["cause"] > 0)
            stays &= wait >= 1
        else:
            rows["y"] = np.where(stays & (t == periods - 1), 5 + total + rng.normal(size=n), np.nan)
        tables.append(rows[is_present])
        is_present &= stays
    return pd.concat(tables).sort_values(["id", "t"], ignore_index=True)


def with_history(table, horizon=None):
    """The rows before the horizon, with earlier values, and with whether a person could be lost after each and was."""
    rows = table.sort_values(["id", "t"], ignore_index=True)
    for name in ("a", "x", "high"):
        rows[name + "_before"] = rows.groupby("id")[name].shift(fill_value=0)
    if horizon is not None:
        rows = rows[rows.groupby("id")["stop"].shift(fill_value=0) < horizon].reset_index(drop=True)
    is_last = ~rows["id"].duplicated(keep="last")
    if horizon is None:
        is_seen = (rows["t"] == rows["t"].max()) & rows["y"].notna()
        return rows.assign(at_risk=True, lost=is_last & ~is_seen)
    at_risk = (rows["event"] == 0) & (rows["stop"] < horizon)
    return rows.assign(at_risk=at_risk, lost=is_last & at_risk)


def pooled_logistic(design, is_one, mass):
    fit = sm.GLM(np.asarray(is_one, float), design, sm.families.Binomial(), var_weights=mass).fit(tol=1e-12)
    return fit.fittedvalues


def with_chances(rows, terms=TREATMENT_TERMS, censoring=FOLLOW_UP_TERMS, given=None, never_stops=False):
    """Each row's probability ``of_treatment``, which is of the one that it had, and ``of_staying`` after it."""
    mass = rows["mass"].to_numpy()
    design = plain.with_constant(rows, terms)
    if given is not None:
        of_treatment = np.where(rows["a"] == 1, rows[given], 1 - rows[given])
    elif rows["a"].max() > 1:
        scores = sm.MNLogit(rows["a"].to_numpy(), design).fit(disp=False, tol=1e-12).predict()
        of_treatment = scores[np.arange(len(rows)), rows["a"]]
    else:
        is_open = (rows["a_before"] == 0).to_numpy() | (not never_stops)
        design = design[is_open][:, design[is_open].any(axis=0)]
        treated = np.ones(len(rows))
        treated[is_open] = pooled_logistic(design, rows["a"][is_open], mass[is_open])
        of_treatment = np.where(rows["a"] == 1, treated, 1 - treated)
    of_staying = np.ones(len(rows))
    if rows["lost"].any():
        at_risk = rows["at_risk"].to_numpy()
        design = np.column_stack([pd.get_dummies(rows["a"]), rows[censoring]]).astype(float)
        of_staying[at_risk] = pooled_logistic(design[at_risk], ~rows["lost"][at_risk], mass[at_risk])
    return rows.assign(of_treatment=of_treatment, of_staying=of_staying)


def arm(rows, rule, values, terms=TREATMENT_TERMS, censoring=FOLLOW_UP_TERMS, **fields):
    """``rule`` is a level or an expression. ``values`` maps the last rows of complete followers to their outcomes."""
    follows = rows["a"] == (rows.eval(rule) if isinstance(rule, str) else rule)
    has_followed = follows.groupby(rows["id"]).cummin()
    had_followed = has_followed.groupby(rows["id"]).shift(fill_value=True)
    is_settled = follows & (rows["of_treatment"] == 1)
    last = rows[~rows["id"].duplicated(keep="last") & has_followed & ~rows["lost"]]

    def stage(kind, t, reached, chance, names):
        reached = rows[reached & (rows["t"] == t)]
        own = reached.set_index("id").reindex(last["id"])
        design = np.nan_to_num(plain.with_constant(own, names)) * own[[chance]].notna().to_numpy()
        target = reached["mass"].to_numpy() @ plain.with_constant(reached, names)
        return Stage((kind, t), 1 / own[chance].fillna(1).to_numpy(), 1.0, design, target)

    stages = []
    for t in sorted(set(rows["t"])):
        stages.append(stage("treatment", t, had_followed & ~is_settled, "of_treatment", terms))
        if rows["lost"].any():
            stages.append(stage("follow-up", t, has_followed & rows["at_risk"], "of_staying", censoring))
    size = rows.groupby("id")["mass"].first().sum()
    return Arm(stages, np.asarray(values(last), float), last["mass"].to_numpy(), size, level=rule, data=last, **fields)


def in_each_period(arm, sets):
    """From a model by kind of stage, that of `plain_stages`. A key may also be one stage's name."""
    model = {stage.name: sets.get(stage.name[0], []) + sets.get(stage.name, []) for stage in arm.stages}
    model["overall"] = sets.get("overall", [])
    return {name: stated for name, stated in model.items() if stated}


def risk_ratio(gamma):
    """Those who did not go through a stage keep the weight 1."""

    def limits(stage, arm):
        factor = np.where(stage.design[:, 0] == 1, gamma, 1.0)
        return np.maximum(stage.fitted / factor, 1), stage.fitted * factor

    return box(limits)


def quantile_balancing_bounds(arm, gamma):
    """The arm's least and greatest mean, with quantile balancing at each stage of treatment."""
    return np.array([extreme_means(arm, _quantile_balancing(arm, gamma, sign), [sign])[0] for sign in (-1, 1)])


def _quantile_balancing(arm, gamma, sign):
    level = gamma / (1 + gamma) if sign > 0 else 1 / (1 + gamma)
    quantiles = {}

    def extreme_weights(stage, values):
        if stage.name not in quantiles:
            return stage.fitted
        low, high = odds_limits(stage, gamma)
        return np.where(sign * (values - quantiles[stage.name]) > 1e-7, high, low)

    mass = arm.sample_weights
    for stage in reversed(arm.stages):
        if stage.name[0] == "treatment":
            quantiles[stage.name] = plain.quantile_regression(stage.design, arm.values, mass, level)
        mass = mass * extreme_weights(stage, arm.values)

    def transformed(values, stages):
        """The function ``h`` after these stages, at some values of the outcome."""
        if not stages:
            return values
        *earlier, stage = stages
        at_kink = transformed(quantiles[stage.name], earlier) if stage.name in quantiles else 0.0
        return extreme_weights(stage, values) * (transformed(values, earlier) - at_kink)

    def terms(stage, arm):
        names = [other.name for other in arm.stages]
        balanced = transformed(quantiles[stage.name], arm.stages[: names.index(stage.name)])
        return np.column_stack([stage.design[:, 0], balanced])

    return {name: [odds_ratio(gamma), equations(terms, "nominal")] for name in quantiles}


def weighted_kaplan_meier(rows, rule, times):
    """The risk by each time, with each row censored once it departs from the rule, and weighted by its history."""
    follows = rows["a"] == (rows.eval(rule) if isinstance(rule, str) else rule)
    stayed_before = rows.groupby("id")["of_staying"].shift(fill_value=1)
    weights = rows["mass"] / (rows["of_treatment"] * stayed_before).groupby(rows["id"]).cumprod()
    rows = rows.assign(weight=weights)[follows.groupby(rows["id"]).cummin()]
    start, stop, weights = rows[["t", "stop", "weight"]].to_numpy().T
    events = rows[rows["event"] == 1].groupby("stop")["weight"].sum()
    hazards = events / [weights[(start < time) & (stop >= time)].sum() for time in events.index]
    return np.array([1 - (1 - hazards[hazards.index <= time]).prod() for time in times])


def resample(table, seed, b, cluster="id"):
    """The rows of resample ``b``, in which someone who is drawn twice is two people."""
    units = [rows for _, rows in table.groupby(cluster)]
    drawn = np.random.default_rng([seed, b]).integers(0, len(units), len(units))
    rows = pd.concat([units[unit] for unit in drawn], keys=range(len(drawn)))
    return rows.assign(id=rows.index.get_level_values(0) * (table["id"].max() + 1) + rows["id"]).reset_index(drop=True)
