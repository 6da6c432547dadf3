"""Targets as people have them: each is read as it was meant, or gets a message that names the cause."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pairs import ends

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("error::cvxsens.CvxsensWarning")


def simulate(n=1200):
    rng = np.random.default_rng(0)
    table = cs.datasets.simulate_trial(n, seed=0).data
    return table.assign(sex=rng.choice(["F", "M"], n), region=rng.choice([1, 2, 3], n))


EVERYONE = simulate()
TRIAL = EVERYONE.query("in_trial == 1")
OTHERS = EVERYONE.query("in_trial == 0")[["age", "severe", "sex", "region"]]
IS_OLD = OTHERS["age"] > 80
TERMS = "age + severe + sex + C(region)"
MODEL = cs.OddsRatio(1.5).at("selection")


def carried(population=OTHERS, terms=TERMS, sample_weights=None, trial=TRIAL, **options):
    roles = {"outcome": "score", "treatment": "treated", "covariates": "1", "censoring": "age"}
    return cs.Study(trial, **roles | options, among=cs.Target(population, terms, sample_weights))


def assert_same(study, expected):
    assert ends(study.bounds(MODEL)) == pytest.approx(ends(expected.bounds(MODEL)), abs=1e-5)


TIDY = carried()
CODES_AS_TEXT = TRIAL.astype({"region": str}).astype({"region": "category"})
ALIKE = {
    "categories in the target": (TRIAL, OTHERS.astype({"sex": "category", "region": "category"})),
    "categories in the study": (TRIAL.astype({"sex": "category", "region": "category"}), OTHERS),
    "categories of numbers, and text": (TRIAL.astype({"region": "category"}), OTHERS.astype({"region": str})),
    "categories of text, and numbers": (CODES_AS_TEXT, OTHERS),
    "categories of text, and floats": (CODES_AS_TEXT, OTHERS.astype({"region": float})),
    "codes among words": (
        TRIAL.assign(region=TRIAL["region"].map({1: "1", 2: "2", 3: "other"})),
        OTHERS.assign(region=OTHERS["region"].map({1: 1, 2: 2, 3: "other"})),
    ),
    "an unused category": (TRIAL, OTHERS.assign(sex=pd.Categorical(OTHERS["sex"], ["X", "M", "F"]))),
    "all text": (TRIAL, OTHERS.astype(str)),
    "nullable types": (TRIAL, OTHERS.convert_dtypes()),
    "single precision": (TRIAL, OTHERS.astype({"age": "float32"})),
    "booleans": (TRIAL, OTHERS.astype({"severe": bool})),
    "TRUE and FALSE": (TRIAL, OTHERS.assign(severe=OTHERS["severe"].map({0: "FALSE", 1: "TRUE"}))),
    "padded labels": (TRIAL, OTHERS.assign(sex=OTHERS["sex"] + " ")),
    "another order": (TRIAL, OTHERS.iloc[::-1, ::-1]),
    "a repeated index": (TRIAL, OTHERS.set_axis([0] * len(OTHERS))),
    "an index of two levels": (TRIAL, OTHERS.set_index(["sex", "region"], drop=False)),
    "columns that are not read": (
        TRIAL.assign(notes=[["seen"]] * len(TRIAL)),
        OTHERS.assign(score="unknown", treated=None, notes=[["call"]] * len(OTHERS), income=np.nan),
    ),
}


@pytest.mark.parametrize("name", ALIKE)
def test_the_way_a_table_holds_its_values_changes_nothing(name):
    trial, others = ALIKE[name]
    assert carried(others, trial=trial).estimate == pytest.approx(TIDY.estimate, abs=1e-6)


def test_a_table_of_counts_is_its_rows_repeated():
    cells = OTHERS.groupby(["severe", "sex"]).size().reset_index(name="count")
    assert_same(carried(cells, "severe + sex", "count"), carried(OTHERS, "severe + sex"))


def test_with_saturated_terms_the_scale_of_the_targets_weights_changes_nothing():
    for scale in (1e-6, 1e6):
        assert_same(carried(OTHERS.assign(mass=scale), "severe * sex", "mass"), carried(OTHERS, "severe * sex"))


def test_incomplete_rows_are_dropped_only_on_request_and_are_counted():
    incomplete = OTHERS.assign(age=OTHERS["age"].mask(IS_OLD))
    with pytest.raises(cs.DataError, match=r"In the target: 15 of 825 observations have missing values: age"):
        carried(incomplete)
    study = carried(incomplete, missing="drop")
    assert_same(study, carried(OTHERS[~IS_OLD]))
    assert "15 of the target's rows were dropped" in " ".join(study.bounds(MODEL).notes)


def test_a_level_that_only_the_study_has_gets_no_weight():
    severe = OTHERS.query("severe == 1")
    study = carried(severe, "severe + sex", censoring=None, missing="drop")
    expected = carried(severe, "sex", trial=TRIAL.query("severe == 1"), censoring=None, missing="drop")
    assert_same(study, expected)
    assert study.bounds(MODEL, n_boot=20, seed=0).n_feasible == 20


def test_the_terms_default_to_the_covariates_or_to_the_columns_of_the_means():
    assert_same(carried(terms=None, covariates="age + sex"), carried(terms="age + sex", covariates="age + sex"))
    means = OTHERS[["age", "severe"]].mean()
    assert_same(carried(means, terms=None), carried(dict(means), "age + severe"))


def test_a_target_keeps_its_own_copy_and_can_go_to_another_process():
    others = OTHERS.copy()
    study = carried(others)
    others["age"] += 10
    assert_same(pickle.loads(pickle.dumps(study)), TIDY)


def test_a_spline_serves_once_its_outer_knots_span_the_target():
    with pytest.raises(cs.DataError, match=r"In the target: bs\(age, df=4\) has no value beyond.*lower_bound.*cr\(\)"):
        carried(terms="bs(age, df=4)")
    within_trials_range = OTHERS[OTHERS["age"].between(TRIAL["age"].min(), TRIAL["age"].max())]
    cubic = carried(within_trials_range, "age + I(age**2) + I(age**3)")
    assert_same(carried(within_trials_range, "bs(age, df=3, lower_bound=0, upper_bound=120)"), cubic)


FAULTY = {
    "no column": (OTHERS.drop(columns="sex"), "The target has no column 'sex'. Add it"),
    "other capitals": (OTHERS.rename(columns={"age": "AGE"}), "no column 'age'.*Did you mean 'AGE'"),
    "a column in the index": (OTHERS.set_index("age"), r"no column 'age'.*reset_index\(\)"),
    "a column twice": (pd.concat([OTHERS, OTHERS["age"]], axis=1), "The target has 2 columns named 'age'"),
    "a new level": (OTHERS.assign(region=OTHERS["region"].mask(IS_OLD, 4)), "Only the target has region = 4"),
    "labels in lower case": (OTHERS.assign(sex=OTHERS["sex"].str.lower()), "Only the target has sex = 'm'.*mean 'M'"),
    "words for codes": (OTHERS.assign(severe=OTHERS["severe"].map({0: "no", 1: "yes"})), "has severe = 'no', 'yes'"),
    "codes for words": (OTHERS.assign(sex=1 * (OTHERS["sex"] == "M")), "has sex = 1, 0.*'M', 'F'"),
    "a top-coded age": (OTHERS.assign(age=OTHERS["age"].astype(object).mask(IS_OLD, "80+")), r"In the target.*'80\+'"),
    "blank labels": (OTHERS.assign(sex=OTHERS["sex"].mask(IS_OLD, "")), r"In the target.*missing values: sex \(15\)"),
    "infinity": (OTHERS.assign(age=OTHERS["age"].mask(IS_OLD, np.inf)), "In the target: The column 'age' is infinite"),
    "other units": (OTHERS.assign(age=12 * OTHERS["age"]), "told apart in every observation, by age. .*units"),
    "no rows": (OTHERS.iloc[:0], "In the target: The table is empty"),
}


@pytest.mark.parametrize("name", FAULTY)
def test_a_faulty_table_gets_a_message_that_names_the_cause(name):
    others, message = FAULTY[name]
    with pytest.raises(cs.DataError, match=message):
        carried(others).bounds(MODEL)


@pytest.mark.parametrize(
    "population, terms, weights, message",
    [
        (OTHERS, None, None, "The target has no terms"),
        (EVERYONE, "score", None, "'score', which is the outcome"),
        (EVERYONE, "treated", None, "'treated', which is the treatment"),
        (OTHERS, TERMS, "mass", "In the target: The table has no column 'mass'"),
        (OTHERS.assign(mass=-1), TERMS, "mass", "In the target: The sample weight 'mass' is negative"),
        ("census.csv", TERMS, None, "A Target is a table, or a dict"),
        ({}, None, None, "at least one column"),
        ({"age": 60}, None, "mass", "no rows to weight"),
        ({"age": [50, 60]}, None, None, "Give rows as a DataFrame"),
        ({"Age": 60}, None, None, "Did you mean 'age'"),
        ({"sex": 0.5}, None, None, "'sex' holds words"),
        ({"age": 60}, "age + severe", None, "The target has no column 'severe'"),
        ({"age": 60}, "age + I(age**2)", None, r"do not give the mean of I\(age \*\* 2\)"),
    ],
)
def test_a_faulty_description_is_refused(population, terms, weights, message):
    with pytest.raises(cs.CvxsensError, match=message):
        carried(population, terms, weights)


def test_a_set_that_reads_a_column_that_the_target_lacks_is_refused():
    with pytest.raises(cs.DataError, match="The target has no column 'severe'"):
        carried(OTHERS[["age"]], "age").bounds(MODEL & cs.EstimatingEquations("severe").at("selection"))


@pytest.mark.parametrize(
    "means, message",
    [
        ({"age": 60, "severe": 40}, "mean of severe, which is 40: the study's values run from 0 to 1.*percentage"),
        ({"age": 60, "square": 3500, "severe": 0.4}, r"all the target's means at once. The terms at fault: \w+, \w+\."),
        ({"age": 60, "in_trial": 0.5}, "mean of in_trial, which is 0.5"),
    ],
)
def test_means_that_no_weights_can_reach_are_named(means, message):
    with pytest.raises(cs.DataError, match=message):
        carried(means, None, trial=TRIAL.assign(square=TRIAL["age"] ** 2)).bounds(MODEL)


EVERY_FORTIETH = np.arange(len(OTHERS)) % 40 == 0
POOR_OVERLAP = {
    "a code for missing": (OTHERS.assign(age=OTHERS["age"].mask(EVERY_FORTIETH, -99)), "age runs from.*as far as -99"),
    "codes from 1": (OTHERS.assign(severe=OTHERS["severe"] + 1), "severe runs from 0 to 1.*as far as 2"),
    "much older": (OTHERS.assign(age=OTHERS["age"] + 25), "age runs from.*of the target lies outside"),
    "only the old": (OTHERS[OTHERS["age"].between(72, 80)], "effective sample size"),
    "distant means": ({"age": 78}, "effective sample size"),
}


@pytest.mark.parametrize("name", POOR_OVERLAP)
def test_poor_overlap_with_the_target_gets_a_warning_and_a_note(name):
    population, cause = POOR_OVERLAP[name]
    with pytest.warns(cs.OverlapWarning, match=f"Poor overlap with the target.*{cause}"):
        found = carried(population, None if isinstance(population, dict) else TERMS).bounds(MODEL)
    assert any(note.startswith("Poor overlap with the target") for note in found.notes)


def test_a_long_tail_that_both_tables_share_gets_no_warning():
    rng = np.random.default_rng(0)
    trial = TRIAL.assign(income=rng.lognormal(size=len(TRIAL)))
    survey = pd.DataFrame({"income": rng.lognormal(size=20000)})
    assert survey["income"].max() > 2 * trial["income"].max()
    assert "overlap" not in " ".join(carried(survey, "income", trial=trial).bounds(MODEL).notes)
