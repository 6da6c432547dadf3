"""The points of a conditional effect, and a rule's value in subgroups where some of its coefficients vanish."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from small_study import ends, simulate, study_of

import cvxsens as cs

TABLE = simulate(400).assign(leaf=lambda table: np.where(table["age"] > 45, "old", "young"))
STUDY = study_of(TABLE)
ODDS = cs.OddsRatio(1.5)


def band(terms, at, study=STUDY):
    return study.conditional_effects(ODDS, terms, at).to_frame()


def test_a_column_that_the_terms_do_not_read_is_named():
    with pytest.warns(cs.CvxsensWarning, match="do not read 'smoker'"):
        band("age", {"age": 40, "smoker": [0, 1]})
    with pytest.raises(cs.ModelError, match=r"each of 'age'.*do not read 'agee'"):
        band("age", {"agee": 40})


@pytest.mark.parametrize("kind", [object, "category", "string"])
@pytest.mark.parametrize("terms", ["region", "C(region)", "age * region"])
def test_a_misspelt_level_gets_the_nearest(terms, kind):
    at = {"region": ["west", "nroth"]} | ({"age": 41.5} if "age" in terms else {})
    with pytest.raises(cs.DataError, match=r"region = 'nroth'.*Did you mean 'north'"):
        band(terms, at, study_of(TABLE.astype({"region": kind})))


def test_a_number_that_is_no_level_is_named():
    with pytest.raises(cs.DataError, match="smoker = 2"):
        band("age + C(smoker)", {"age": 41.5, "smoker": 2})


def test_a_misspelt_level_in_a_comparison_gets_a_warning():
    with pytest.warns(cs.CvxsensWarning, match="'nroth'"):
        band("I(region == 'north')", {"region": ["nroth"]})


@pytest.mark.parametrize(("package", "maker"), [("polars", "DataFrame"), ("pyarrow", "table"), ("pandas", "DataFrame")])
def test_points_may_come_in_any_table(package, maker):
    at = {"age": [40, 60], "region": ["north", "west"]}
    table = getattr(pytest.importorskip(package), maker)(at)
    pd.testing.assert_frame_equal(band("age + region", table), band("age + region", at))


@pytest.mark.parametrize(("half", "degree"), [(15, 2), (15, 3), (15, 4), (3, 3), (3, 5), (40, 6)])
def test_powers_of_a_year_are_all_kept_or_refused_as_collinear(half, degree):
    study = study_of(TABLE.assign(year=2010 + np.random.default_rng(0).integers(-half, half + 1, len(TABLE))))
    raw, centred = (" + ".join(f"I({base}**{k})" for k in range(1, degree + 1)) for base in ("year", "(year - 2010)"))
    expected = band(centred, {"year": [2010, 2010 + half]}, study)["lower"]
    try:
        found = band(raw, {"year": [2010, 2010 + half]}, study)["lower"]
    except cs.DataError as error:
        assert "nearly collinear" in str(error) and degree > 2
    else:
        assert found.to_numpy() == pytest.approx(expected, abs=1e-4)


def test_an_arm_that_is_weighted_only_for_dropout_is_unstabilised_too():
    table = TABLE.assign(y=TABLE["y"].mask(np.arange(len(TABLE)) % 4 == 0))
    study = study_of(table, estimand="att", censoring="score", stabilized=False)
    logit = pytest.importorskip("statsmodels.formula.api").logit
    stays = logit("I(1 * y.notna()) ~ score + z", table).fit(disp=0).predict()
    odds = np.exp(logit("z ~ age + score + region + smoker", table).fit(disp=0).fittedvalues)
    terms, is_treated = np.column_stack([np.ones(len(table)), table["age"]]), table["z"] == 1
    weighted = np.where(is_treated, 1, -odds) * table["y"].fillna(0) / stays
    expected = np.linalg.solve(terms[is_treated].T @ terms[is_treated], terms.T @ weighted)
    assert band("age", None, study)["estimate"].to_numpy() == pytest.approx(expected, abs=1e-5)


@pytest.mark.filterwarnings("ignore:Poor overlap")
@pytest.mark.parametrize("model", [ODDS, cs.QuantileBalancing(1.5, "score")], ids=repr)
@pytest.mark.parametrize(
    "estimand",
    [cs.Policy("age > 45"), cs.Policy("age > 45", against="score > 0"), cs.Contrast({1: "2 * (age > 45)", 0: "score"})],
    ids=repr,
)
def test_each_leaf_of_a_rule_is_what_among_gives(estimand, model):
    by_leaf = study_of(TABLE, estimand=estimand).subgroups(model, by="leaf", n_boot=20, seed=0).to_frame()
    for row in by_leaf.itertuples():
        alone = study_of(TABLE, estimand=estimand, among=f"leaf == {row.value!r}").bounds(model, n_boot=20, seed=0)
        expected = (alone.estimate, *ends(alone), alone.ci_lower, alone.ci_upper)
        assert (row.estimate, row.lower, row.upper, row.ci_lower, row.ci_upper) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
def test_a_leaf_needs_no_one_in_the_arm_that_it_does_not_use():
    table = TABLE[(TABLE["leaf"] == "old") | (TABLE["z"] == 0)]
    by_leaf = study_of(table, estimand=cs.Policy("age > 45")).subgroups(ODDS, by="leaf").to_frame()
    alone = study_of(table, estimand=cs.Policy("age > 45"), among="age <= 45").bounds(ODDS)
    assert by_leaf[["lower", "upper"]].to_numpy()[1] == pytest.approx(ends(alone))


def test_the_gain_is_zero_where_two_rules_agree():
    study = study_of(TABLE, estimand=cs.Policy("age > 45", against=0))
    old, young = study.subgroups(ODDS, by="leaf", n_boot=20, seed=0).to_frame().itertuples()
    assert (old.lower, old.upper) == pytest.approx(ends(study_of(TABLE, among="age > 45").bounds(ODDS)))
    assert (young.estimate, young.lower, young.upper, young.ci_lower, young.ci_upper) == (0,) * 5


def test_a_set_that_holds_in_one_subgroup_is_not_called_idle():
    model = ODDS & cs.OddsRatio(1.1).where("age > 45")
    assert not any("no effect" in note for note in STUDY.subgroups(model, by="leaf").notes)


def test_the_memory_of_a_contour_does_not_grow_with_its_grid():
    study = study_of(simulate(40_000), covariates="score")

    def peak(n_values):
        grid = np.linspace(1, 2, n_values)
        tracemalloc.start()
        study.contour(lambda a, b: cs.OddsRatio(a).on(1) & cs.RiskRatio(b).on(0), grid, grid)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(17) < 1.3 * peak(12)
