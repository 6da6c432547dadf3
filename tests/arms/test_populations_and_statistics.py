"""Populations and statistics, against plain programs and statsmodels, and paired with every other feature."""

import cvxpy as cp
import numpy as np
import pandas as pd
import plain
import plain_targets
import pytest
from pairs import CONTRAST, SETS, ends, study_of
from plain_targets import HORIZON
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.stats.weightstats import DescrStatsW

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning", "ignore::cvxsens.BootstrapWarning")
TABLE = plain_targets.with_times(plain.simulate(2, 140, selection=0.5))
BOX = cs.OddsRatio(2)
TARGETS = {
    "query": {"among": "x2 > 1.3"},
    "overlap": {"among": cs.Overlap()},
    "trimmed": {"among": cs.Trimmed(0.3)},
    "quantile": {"statistic": cs.Quantile(0.4)},
    "mean": {"statistic": cs.RestrictedMean(HORIZON), "event": "event"},
    "risk": {"statistic": cs.Risk(HORIZON), "event": "event"},
}


@cs.constraint
def near_nominal(w, arm):
    return [arm.sample_weights @ cp.abs(w - arm.nominal) <= 0.1 * arm.size, w <= 2 * arm.nominal]


def plain_near_nominal(w, arm):
    return [arm.sample_weights @ cp.abs(w - arm.nominal) <= 0.1 * arm.size, w <= 2 * arm.nominal]


def plain_bounds(targets, sets, table=TABLE, estimand="ate", **options):
    total, column = np.zeros(2), "dose" if isinstance(estimand, dict) else "a"
    stands_for = table["a"].to_numpy() == 1 if estimand == "att" else True
    for arm in plain.arms(table, estimand, **options):
        scores = plain_targets.scores(arm, column)
        masses = {"query": table["x2"].to_numpy() > 1.3, "overlap": 1 / (1 / scores).sum(axis=1)}
        for mass in (
            mass for name, mass in (masses | {"trimmed": scores.min(axis=1) >= 0.3}).items() if name in targets
        ):
            arm = plain_targets.among(arm, 1.0 * mass, stands_for)
        for statistic in {"mean", "risk"} & set(targets):
            arm = plain_targets.censored(arm, statistic)
        found = (
            plain_targets.quantile_bounds(arm, 0.4, *sets) if "quantile" in targets else plain.arm_bounds(arm, *sets)
        )
        total += np.sort(arm.coefficient * found)
    return total


def settings(targets):
    return {name: value for target in targets for name, value in TARGETS[target].items()}


@pytest.mark.parametrize("target", ["query", "overlap", "quantile", "mean"])
@pytest.mark.parametrize("name", ["odds", "equations", "nominal", "variance", "chi2", "own"])
def test_each_target_under_each_kind_of_set(target, name):
    model, sets = (near_nominal, [plain_near_nominal]) if name == "own" else SETS[name]
    study = study_of(TABLE, "att", sample_weights="copies", **TARGETS[target])
    expected = plain_bounds([target], sets, estimand="att", sample_weights="copies")
    assert ends(study.bounds(model)) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("population", ["query", "overlap", "trimmed"])
@pytest.mark.parametrize("statistic", ["quantile", "mean", "risk"])
def test_each_population_with_each_statistic(population, statistic):
    study = study_of(TABLE, **settings([population, statistic]))
    expected = plain_bounds([population, statistic], SETS["risk"][1])
    assert ends(study.bounds(SETS["risk"][0])) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("target", ["query", "overlap", "quantile", "risk"])
def test_many_arms(target):
    expected = plain_bounds([target], SETS["odds"][1], estimand=CONTRAST)
    assert ends(study_of(TABLE, CONTRAST, **TARGETS[target]).bounds(BOX)) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", ["odds", "nominal", "kl"])
def test_a_replicate_is_a_study_of_its_rows(target, name):
    options = TARGETS[target] | {"cluster": "village", "sample_weights": "survey"}
    replicates = study_of(TABLE, **options).bounds(SETS[name][0], n_boot=2, seed=4).replicates
    for b, row in replicates.iterrows():
        again = study_of(plain.resample(TABLE, 4, b, "village"), **options).bounds(SETS[name][0])
        assert ends(row) == pytest.approx(ends(again), abs=1e-5)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", SETS)
def test_every_set_gives_a_corrected_interval_and_a_named_solver_agrees(target, name):
    study = study_of(TABLE.assign(zone=TABLE.index % 4), "att", strata="zone", effect="ratio", **TARGETS[target])
    bounds = study.bounds(SETS[name][0], n_boot=3, seed=0)
    assert bounds.n_failed == 0
    assert bounds.ci_lower <= bounds.percentile_lower <= bounds.percentile_upper <= bounds.ci_upper
    assert ends(study.bounds(SETS[name][0], solver="CLARABEL")) == pytest.approx(ends(bounds), rel=1e-5)


@pytest.mark.parametrize("target", TARGETS)
def test_the_sensitivity_value_is_where_a_sweep_reaches_the_null(target):
    study = study_of(TABLE, **TARGETS[target])
    null = study.bounds(cs.OddsRatio(2.5), n_boot=40, seed=1, level=0.5).ci_lower
    found = study.sensitivity_value(cs.OddsRatio, null=null, n_boot=40, seed=1, level=0.5).value
    before, after = study.sweep(cs.OddsRatio, [found / 1.001, found * 1.001], n_boot=40, seed=1, level=0.5).to_frame()[
        "ci_lower"
    ]
    assert after <= null < before


def test_ato_is_the_overlap_population_and_balances_the_covariates_exactly():
    assert ends(study_of(TABLE, "ato").bounds(BOX)) == pytest.approx(
        plain_bounds(["overlap"], SETS["odds"][1]), abs=2e-6
    )
    assert study_of(TABLE.assign(y=TABLE["x1"]), "ato").estimate == pytest.approx(0, abs=1e-8)


def test_an_outcome_model_averages_its_predictions_over_the_population():
    kept, expected = (TABLE["x2"] > 1.3).to_numpy(), 0.0
    design = plain.with_constant(TABLE)
    for arm in plain.arms(TABLE, outcome_model="linear"):
        slopes = np.linalg.lstsq(arm.design, arm.outcome, rcond=None)[0]
        residual = np.average(arm.values, weights=arm.nominal * kept[arm.inside])
        expected += arm.coefficient * (np.mean(design[kept] @ slopes) + residual)
    assert study_of(TABLE, outcome_model="linear", **TARGETS["query"]).estimate == pytest.approx(expected)


def nominal_loads(level):
    score = study_of(TABLE, sample_weights="survey").propensity
    return (TABLE["survey"] / (score if level else 1 - score))[TABLE["a"] == level]


@pytest.mark.parametrize("q", [0.1, 0.5, 0.83])
def test_with_no_confounding_a_quantile_is_that_of_statsmodels(q):
    table = TABLE.assign(y=plain.simulate(2, 140)["y"])
    arms = study_of(table, sample_weights="survey", statistic=cs.Quantile(q)).bounds(cs.OddsRatio(1)).arms
    for level in (0, 1):
        expected = DescrStatsW(table["y"][table["a"] == level], nominal_loads(level)).quantile(q).item()
        assert arms.loc[level, "lower"] == arms.loc[level, "upper"] == expected


def kaplan_meier(level, times):
    rows = TABLE[TABLE["a"] == level]
    curve = SurvfuncRight(rows["y"], rows["event"], freq_weights=nominal_loads(level))
    return np.r_[1, curve.surv_prob][np.searchsorted(curve.surv_times, times, side="right")]


def test_with_no_confounding_survival_is_the_weighted_kaplan_meier_estimate():
    times = np.arange(0, HORIZON + 0.1, 0.25)
    mean, risk = (study_of(TABLE, sample_weights="survey", **TARGETS[name]) for name in ("mean", "risk"))
    curves = mean.curves(cs.OddsRatio(1), times).to_frame().set_index("level")
    for level in (0, 1):
        expected = kaplan_meier(level, times)
        assert mean.bounds(cs.OddsRatio(1)).arms.loc[level, "lower"] == pytest.approx(0.25 * expected[:-1].sum())
        assert risk.bounds(cs.OddsRatio(1)).arms.loc[level, "upper"] == pytest.approx(1 - expected[-1])
        for column in ("estimate", "lower", "upper"):
            assert curves.loc[level, column].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("model", [BOX, BOX & near_nominal], ids=["scan", "function"])
def test_a_resample_that_stops_short_of_the_horizon_is_kept(model):
    """Its curve goes on level, which is what the Kaplan–Meier estimate at its last time gives."""
    last = TABLE["y"][TABLE["a"] == 0].idxmax()
    table = TABLE.assign(y=TABLE["y"].mask(TABLE.index == last, 40.0).mask(TABLE.index == TABLE["a"].idxmax(), 40.0))
    study = study_of(table.assign(event=table["event"] * (table["y"] < 5)), event="event", statistic=cs.Risk(30))
    assert study.bounds(model, n_boot=8, seed=0).n_feasible == 8
    earlier = study_of(table.assign(event=table["event"] * (table["y"] < 5)), event="event", statistic=cs.Risk(4.9))
    late, early = (each.bounds(cs.OddsRatio(1), n_boot=8, seed=0).replicates["lower"] for each in (study, earlier))
    assert late.to_numpy() == pytest.approx(early.to_numpy())


def test_the_simulator_knows_its_truth():
    sample = cs.datasets.simulate_survival(200_000, horizon=4, seed=1)
    effects = sample.hidden["time1"].clip(upper=4) - sample.hidden["time0"].clip(upper=4)
    assert sample.truth == pytest.approx(effects.mean(), abs=4 * effects.sem())
    roles = {"outcome": "time", "event": "event", "treatment": "treated", "covariates": "age + severity"}
    assert cs.Study(sample.data, **roles, statistic=cs.RestrictedMean(4)).estimate == pytest.approx(
        sample.truth, abs=0.02
    )


def test_a_summary_names_the_population_the_statistic_and_the_counts():
    text = " ".join(str(study_of(TABLE, **settings(["query", "risk"])).bounds(BOX)).split())
    rows = TABLE.query("x2 > 1.3 and a == 1")
    assert "risk of event by time 2 in the observations where x2 > 1.3" in text
    assert f"{len(rows)} observations, {rows['event'].sum()} events and {(1 - rows['event']).sum()} censored" in text
    assert "Censoring is assumed to be independent" in text
    assert "defined by the fitted score" in " ".join(study_of(TABLE, "ato").bounds(BOX).notes)


def test_the_scores_are_under_the_tables_index():
    table = TABLE.set_axis([f"id{number}" for number in range(len(TABLE))])
    (arm, _) = plain.arms(TABLE)
    expected = pd.Series(plain_targets.scores(arm)[:, 1], table.index, name="propensity")
    pd.testing.assert_series_equal(study_of(table).propensity, expected, atol=1e-7)
    assert study_of(table, "mean").propensity.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-7)
    assert study_of(table, CONTRAST).propensity.to_numpy() == pytest.approx(plain_targets.scores(arm, "dose"), abs=1e-7)


@pytest.mark.filterwarnings("ignore:.*have a time but no value for the event")
@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, {"among": "y > 1"}, "which is the outcome"),
        ({}, {"among": "a == 1"}, "which is the treatment"),
        ({}, {"among": "overlap"}, r"among=Overlap\(\)"),
        ({}, {"among": "x2 > 99"}, "matches no observation"),
        ({"only": TABLE["a"]}, {"among": "only == 1"}, "a = 0 or its target population has no observations"),
        ({}, {"among": cs.Overlap(), "weights": "entropy"}, "needs every observation's propensity scores"),
        ({}, {"among": cs.Trimmed(0.1), "estimand": "ato"}, "Keep one"),
        ({}, {"among": cs.Trimmed(0.49999)}, "population is empty"),
        ({}, TARGETS["quantile"] | {"outcome_model": "linear"}, "cannot augment"),
        ({}, TARGETS["risk"] | {"outcome_model": "linear"}, "cannot augment"),
        ({}, TARGETS["quantile"] | {"stabilized": False}, "always stabilised"),
        ({}, {"event": "event"}, "RestrictedMean"),
        ({}, {"statistic": cs.Risk(1)}, "needs event="),
        ({"event": 1 * (TABLE["y"] < 2)}, {"statistic": cs.Risk(99), "event": "event"}, "past the follow-up"),
        ({"y": TABLE["y"] - 1}, TARGETS["risk"], "is negative"),
        ({"event": TABLE["event"] + 1}, TARGETS["risk"], "R's codes"),
        ({"event": TABLE["event"].mask(TABLE.index == 3)}, TARGETS["risk"], "missing"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, options, words):
    with pytest.raises(cs.CvxsensError, match=words):
        study_of(TABLE.assign(**changes), **options).bounds(BOX)
