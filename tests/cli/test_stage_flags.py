"""The flags for a target, for the other stages and for a panel give the Python calls' answers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")

PEOPLE = cs.datasets.simulate_trial(500, seed=0).data.round(2)
TRIAL = PEOPLE.query("in_trial == 1").reset_index(drop=True)
TARGET = PEOPLE.query("in_trial == 0")[["age", "severe"]].reset_index(drop=True).eval("count = 1 + severe")
LONG = cs.datasets.simulate_panel(400, 3, outcome="event", seed=0).data.round(4)

LOST = "trial.csv --outcome score --treatment treated --censoring age+severe"
CARRIED = f"{LOST} --target-terms age+severe --selection-gamma 1.5"
PANEL = (
    "long.csv --panel Person PERIOD --outcome stop --event event --treatment treated --censoring unwell "
    "--covariates age+unwell+lag(TREATED)"
)
SELECTION = cs.OddsRatio(1.5).at("selection")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRIAL.to_csv("trial.csv", index=False)
    TARGET.to_csv("target.csv", index=False)
    LONG.to_csv("long.csv", index=False)


def trial(**options):
    return cs.Study(TRIAL, outcome="score", treatment="treated", censoring="age + severe", **options)


def panel(**options):
    roles = {"outcome": "stop", "event": "event", "treatment": "treated", "censoring": "unwell"}
    covariates = "age + unwell + lag(treated)"
    return cs.Study(LONG, **roles, covariates=covariates, panel=("person", "period"), statistic=cs.Risk(3), **options)


def assert_same(document, result):
    columns = ["lower", "upper", "ci_lower", "ci_upper"]
    found = pd.DataFrame(document["bounds"])[columns].to_numpy(float)
    assert np.isfinite(found[:, :2]).all()
    np.testing.assert_allclose(found, result.to_frame()[columns], rtol=1e-7)


def test_a_sweep_of_follow_up_carried_to_a_weighted_target(answer):
    flags = "--target target.csv --target-weights COUNT --follow-up-gamma 1 2 --n-boot 10 --seed 1"
    document = answer(f"{CARRIED} {flags} --calibrate --binding --sensitivity-value --output out.md")
    study = trial(among=cs.Target(TARGET, "age + severe", "count"))

    def family(gamma):
        return cs.OddsRatio(gamma).at("follow-up") & SELECTION

    assert_same(document, study.sweep(family, [1, 2], n_boot=10, seed=1))
    assert document["sensitivity_value"]["point_value"] == pytest.approx(study.sensitivity_value(family).point_value)
    calibration = study.calibrate(by="column", stage="follow-up").to_frame()
    assert [row["p95"] for row in document["calibration"]] == pytest.approx(calibration["p95"].tolist())
    assert {row["stage"] for row in document["binding"]} == {"selection", "follow-up"}
    assert (document["population"], document["target"], document["stage"]) == ("target", "target.csv", "follow-up")
    assumptions = [note for note in document["notes"] if "assumed to be independent" in note]
    assert ["but for what the model allows" in note for note in assumptions] == [True, True]


def test_the_new_flags_only_add_trailing_columns(answer):
    plain = answer(f"{LOST} --odds-ratio 1.5")
    columns = list(pd.read_csv("out.csv"))
    carried = answer(f"{CARRIED} --target target.csv")
    assert list(pd.read_csv("out.csv")) == [*columns, "target", "target_terms", "stage"]
    assert set(plain) < set(carried)


def test_published_means(answer):
    document = answer(f"{LOST} --target-means AGE=61 severe=0.45 --selection-gamma 1.5 --odds-ratio 1.1")
    means = {"age": 61, "severe": 0.45}
    assert_same(document, trial(among=cs.Target(means)).bounds(cs.OddsRatio(1.1) & SELECTION))
    assert document["target_means"] == means
    assert pd.read_csv("out.csv")["target_means"].item() == "age=61.0, severe=0.45"


def test_a_bare_flag_for_balance_is_not_the_model_varied(answer):
    document = answer(f"{CARRIED} --target target.csv --estimating-equations --equation-terms age")
    assert (document["parameter"], document["stage"]) == ("gamma", "selection")


def test_without_a_treatment_the_models_and_the_scores_are_about_selection(run):
    volunteers = TRIAL.dropna()
    volunteers.to_csv("volunteers.csv", index=False)
    line = "volunteers.csv --outcome score --estimand mean --covariates age --target target.csv --odds-ratio 1.5"
    status, out, err = run(f"{line} --calibrate --propensity-plot scores.svg --output out.json")
    assert status == 0, err
    study = cs.Study(volunteers, outcome="score", estimand="mean", among=cs.Target(TARGET, "age"))
    assert_same(json.loads(Path("out.json").read_text()), study.bounds(SELECTION))
    assert "Calibration: the factor by which the fitted odds of being in the study change" in out
    assert "Fitted probability of being in the study" in Path("scores.svg").read_text()


def test_a_query_narrows_the_target(answer):
    document = answer(f"{CARRIED} --target target.csv --among age>55")
    assert_same(document, trial(among=("age > 55", cs.Target(TARGET, "age + severe"))).bounds(SELECTION))
    assert document["population"] == "target; age>55"


def test_a_target_is_read_in_its_own_form(answer):
    expected = trial(among=cs.Target(TARGET, "age + severe")).bounds(SELECTION)
    shouted = TARGET.rename(columns=str.upper)
    shouted.to_csv("european.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    shouted.to_stata("target.dta", write_index=False)
    for name in ("european.csv", "target.dta"):
        assert_same(answer(f"{CARRIED} --separator , --target {name}"), expected)


def test_one_workbook_can_hold_both_tables(answer, run):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("both.xlsx") as book:
        TRIAL.to_excel(book, sheet_name="trial", index=False)
        TARGET.to_excel(book, sheet_name="register", index=False)
    line = CARRIED.replace("trial.csv", "both.xlsx") + " --target both.xlsx"
    assert "--target-sheet" in run(line)[2]
    assert_same(
        answer(f"{line} --target-sheet register"), trial(among=cs.Target(TARGET, "age+severe")).bounds(SELECTION)
    )


def test_a_warning_about_the_target_names_its_file(run):
    TARGET.assign(town="Besançon").to_csv("old.csv", index=False, encoding="cp1252")
    status, _, err = run(f"{CARRIED} --target old.csv")
    assert status == 0
    assert "warning: In the target old.csv: " in err
    assert "--target-encoding" in err


@pytest.mark.parametrize(
    ("value", "terms", "fault"),
    [("old", "age", "age is mostly numbers"), (0, "np.log(age)", "np.log(age) is infinite"), (None, "age", "1 of ")],
)
@pytest.mark.parametrize(("name", "place"), [("trial.csv", "In trial.csv: "), ("target.csv", "In the target: ")])
def test_a_bad_value_is_traced_to_its_file(run, name, place, value, terms, fault):
    table = pd.read_csv(name).astype({"age": object})
    table.loc[3, "age"] = value
    table.to_csv(name, index=False)
    line = "trial.csv --outcome score --treatment treated --censoring severe --selection-gamma 2 --target target.csv"
    status, _, err = run(f"{line} --target-terms {terms}")
    assert status == 1
    assert place + fault in err


def test_a_panel_gives_a_risk_difference(answer):
    document = answer(f"{PANEL} --risk 3 --odds-ratio 1.2 --follow-up-gamma 1.5 --n-boot 10 --seed 1 --calibrate")
    model = cs.OddsRatio(1.2) & cs.OddsRatio(1.5).at("follow-up")
    assert_same(document, panel().bounds(model, n_boot=10, seed=1))
    assert (document["panel"], document["n_used"]) == (["person", "period"], 400)
    assert {row["period"] for row in document["calibration"]} == {0, 1, 2}


def long_with_dates():
    """Written with the day or the month first, these dates would sort in another order."""
    dates = pd.to_datetime(["2020-03-15", "2020-11-03", "2021-01-02"])
    return LONG.assign(period=dates[LONG["period"]]).sample(frac=1, random_state=0)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y/%m/%d", "%Y-%m", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M"])
def test_periods_may_be_dates_from_the_year_down(answer, form):
    long_with_dates().to_csv("long.csv", index=False, date_format=form)
    assert_same(answer(f"{PANEL} --risk 3 --odds-ratio 1.2"), panel().bounds(cs.OddsRatio(1.2)))


def test_periods_may_be_the_dates_of_a_workbook(answer):
    pytest.importorskip("openpyxl")
    long_with_dates().to_excel("long.xlsx", index=False)
    document = answer(f"{PANEL.replace('.csv', '.xlsx')} --risk 3 --odds-ratio 1.2 --calibrate")
    assert_same(document, panel().bounds(cs.OddsRatio(1.2)))


@pytest.mark.parametrize("dates", [["15/03/2020", "03/11/2020", "02/01/2021"], ["2020/03/15", "2020-11-03", "2021-01"]])
def test_dates_whose_order_is_in_doubt_are_refused(run, dates):
    LONG.assign(period=np.array(dates)[LONG["period"]]).to_csv("long.csv", index=False)
    status, _, err = run(f"{PANEL} --risk 3 --odds-ratio 1.2")
    assert status == 1
    assert f"such as {dates[0]!r}, which has no order. Number the periods, or write every date" in err


def test_a_list_of_columns_may_hold_a_lag_in_any_capitals(answer):
    line = PANEL.replace("--covariates age+unwell+lag(TREATED)", "--covariate-columns age unwell lag(Treated)")
    assert_same(answer(f"{line} --risk 3 --odds-ratio 1.2"), panel().bounds(cs.OddsRatio(1.2)))


@pytest.mark.parametrize(
    ("flags", "estimand"), [("", "ate"), ("--policy 'UNWELL == 1' --against 0", cs.Policy("unwell == 1", 0))]
)
def test_a_panel_gives_each_strategys_curve(answer, flags, estimand):
    document = answer(f"{PANEL} --curves 2 3 --odds-ratio 1.2 {flags}")
    document["bounds"].sort(key=lambda row: row["arm"] == 0)
    assert_same(document, panel(estimand=estimand).curves(cs.OddsRatio(1.2), [2, 3]))


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (f"{LOST} --selection-gamma 2", 2, "--selection-gamma needs --target or --target-means"),
        (f"{LOST} --odds-ratio 2 --target-means age=60 --target-weights count", 2, "--target-weights needs --target"),
        (f"{LOST} --odds-ratio 2 --target-means age=60 age=61", 2, "names a column twice"),
        (f"{LOST} --odds-ratio 2 --target-means age=60,5", 2, "is not a column and its mean"),
        (f"{LOST} --odds-ratio 2 --target-means age=nan", 1, "not nan. Correct it"),
        (f"{LOST} --selection-gamma 2 --target-means age=60 --propensity-plot p.png", 1, "give no one a probability"),
        (f"{LOST} --selection-gamma 2 --target-means age=60 --by severe", 1, "The analysis reads 'severe' of each"),
        ("trial.csv --outcome score --treatment treated --follow-up-gamma 2", 1, "they depend on in --censoring"),
        (f"{LOST} --odds-ratio 1 2 --follow-up-gamma 1 2", 2, "Only one model may have several values"),
        (f"{LOST} --follow-up-gamma 0.5", 1, "--follow-up-gamma must be a finite number, at least 1"),
        (f"{LOST} --follow-up-gamma 2 --covariates age --variance-ratio 0.1", 1, "Use a model of odds ratios"),
        (f"{LOST} --selection-gamma 2 --target target.csv", 1, "as in --target-terms"),
        (f"{LOST} --selection-gamma 2 --target target.csv --target-terms count", 1, "In trial.csv: The table has no"),
        (f"{CARRIED} --target target.csv --among in_trial==1", 1, "The target has no column 'in_trial'"),
        (f"{CARRIED} --target target.csv --overlap", 2, "--overlap cannot go with a target"),
        (f"{CARRIED} --target absent.csv", 1, "Cannot read absent.csv"),
        (f"{CARRIED} --target target.csv --target-sheet 2", 1, "target.csv: --target-sheet does not apply"),
        (f"{CARRIED} --target target.csv --output target.csv", 2, "is the input file"),
        (f"{LOST} --odds-ratio 2 --covariates lag(age)", 1, "so it needs --panel"),
        (f"{PANEL} --odds-ratio 2 --risk 3 --panel person visit", 1, "one row for each person and period"),
    ],
)
def test_mistakes_are_named_in_flags(run, line, status, message):
    found, out, err = run(line)
    assert (found, out) == (status, "")
    assert message in err
