import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from small_study import simulate, study_of

import cvxsens as cs

BOX = cs.OddsRatio(1.5)
SAME = {"n_boot": 40, "level": 0.9}


@pytest.fixture(scope="module")
def tables():
    table, rng = simulate(300), np.random.default_rng(0)
    return [table.assign(score=table["score"].mask(table.index < 60, rng.normal(size=300))) for _ in range(3)]


@pytest.fixture(scope="module")
def studies(tables):
    return list(map(study_of, tables))


def test_the_interval_is_the_quantiles_of_all_resamples(studies):
    results = [study.bounds(BOX, seed=seed, interval="percentile", **SAME) for seed, study in enumerate(studies)]
    pooled, every = cs.pool(iter(results)), pd.concat(each.replicates for each in results)
    assert (pooled.ci_lower, pooled.ci_upper) == pytest.approx(
        (every["lower"].quantile(0.05), every["upper"].quantile(0.95))
    )
    for name in ("lower", "upper", "estimate"):
        assert getattr(pooled, name) == pytest.approx(np.mean([getattr(each, name) for each in results]))
    assert pooled.arms.loc[1, "lower"] - pooled.arms.loc[0, "upper"] == pytest.approx(pooled.lower)
    assert (pooled.n_boot, pooled.n_feasible, len(pooled.replicates), pooled.seed) == (120, 120, 120, None)
    assert pooled.weights["imputation"].value_counts().tolist() == [300] * 3
    assert set(pooled.binding()["imputation"]) == {0, 1, 2} and len(pooled.plot_weights()) == 2
    pyplot.close("all")
    assert "only 3 completed tables" in pooled.notes[1]
    assert "too few" in results[0].notes[-1] and "too few" not in pooled.summary()
    assert pickle.loads(pickle.dumps(pooled)).summary() == pooled.summary()


@pytest.mark.filterwarnings("ignore:.*analysed with the same seed")
def test_both_intervals_are_kept_and_a_table_pools_row_by_row(studies):
    model = cs.OddsRatio(2) & cs.EstimatingEquations("age + score")
    results = [study.bounds(model, seed=0, **SAME) for study in studies]
    pooled = cs.pool(results)
    plain = cs.pool(study.bounds(model, seed=0, interval="percentile", **SAME) for study in studies)
    assert (pooled.percentile_lower, pooled.percentile_upper) == (plain.ci_lower, plain.ci_upper)
    assert pooled.ci_upper - pooled.ci_lower > plain.ci_upper - plain.ci_lower
    assert min(each.ci_lower for each in results) - 0.02 <= pooled.ci_lower <= max(each.ci_lower for each in results)
    table = cs.pool(study.compare({"box": BOX, ("with", 2): model}, seed=0, **SAME) for study in studies)
    names = ["lower", "upper", "ci_lower", "ci_upper", "percentile_lower", "n_feasible"]
    assert table.to_frame().loc[1, names].tolist() == pytest.approx([getattr(pooled, name) for name in names])
    assert len(table.replicates) == 240 and table.seed == 0


def test_a_ratio_pools_alike_whichever_arm_is_treated(tables):
    one, other = (
        cs.pool(study_of(table, effect="ratio", treated=treated).bounds(BOX) for table in tables) for treated in (1, 0)
    )
    assert (one.lower, one.estimate) == pytest.approx((1 / other.upper, 1 / other.estimate), rel=1e-9)
    assert np.isnan(one.ci_lower)


@pytest.mark.filterwarnings("ignore::cvxsens.BootstrapWarning", "ignore:.*analysed with the same seed")
def test_a_row_that_is_empty_in_one_table_has_no_bounds(studies):
    def family(gamma):
        return cs.OddsRatio(gamma) & cs.EstimatingEquations("score")

    least = sorted(study.least_feasible(family) for study in studies)
    pooled = cs.pool(study.sweep(family, [(least[0] + least[2]) / 2, 3], n_boot=5, seed=0) for study in studies)
    frame = pooled.to_frame()
    assert frame["status"].tolist() == ["infeasible", "optimal"]
    assert frame.loc[0, ["lower", "upper", "ci_lower", "ci_upper"]].isna().all()
    assert any("of the tables" in note and "empty" in note for note in pooled.notes)


@pytest.mark.filterwarnings("ignore:.*analysed with the same seed")
def test_subgroups_and_curves_keep_their_kind(studies):
    results = [study.subgroups(BOX, by="smoker", seed=0, **SAME) for study in studies]
    gaps, pooled_gaps = cs.pool(results).differences(), cs.pool(each.differences() for each in results)
    pd.testing.assert_frame_equal(gaps.to_frame(), pooled_gaps.to_frame())
    roles = {"outcome": "time", "event": "event", "treatment": "treated", "covariates": "age", "statistic": cs.Risk(5)}
    curves = [cs.Study(cs.datasets.simulate_survival(300, seed=s).data, **roles).curves(BOX, [1, 3]) for s in (0, 1)]
    expected = (curves[0].to_frame()["estimate"] + curves[1].to_frame()["estimate"]) / 2
    assert isinstance(cs.pool(curves), cs.Curves)
    assert cs.pool(curves).to_frame()["estimate"].tolist() == pytest.approx(expected.tolist())


def test_a_wald_interval_has_no_resamples_to_join(studies):
    with pytest.raises(cs.ModelError, match="do not come from resamples"):
        cs.pool(study.doubly_sharp([1], folds=2, seed=0) for study in studies[:2])


def test_copies_of_one_table_are_pointed_out(studies):
    assert "same bounds" in cs.pool([studies[0].bounds(BOX)] * 2).notes[-1]


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda table: study_of(table).bounds(cs.OddsRatio(2)), "their model"),
        (lambda table: study_of(table, estimand="att").bounds(BOX), "their estimand"),
        (lambda table: study_of(table, covariates="age").bounds(BOX), "their covariates"),
        (lambda table: study_of(table, stabilized=False).bounds(BOX), "their weights"),
        (lambda table: study_of(table.iloc[1:]).bounds(BOX), "their number of observations"),
        (lambda table: study_of(table).bounds(BOX, n_boot=2), "their n_boot"),
        (lambda table: study_of(table).bounds(BOX, level=0.8), "their level"),
        (lambda table: study_of(table).bounds(BOX, interval="percentile"), "their interval"),
        (lambda table: study_of(table).sweep(cs.OddsRatio, [1.5]), "one kind"),
        (lambda table: study_of(table).sensitivity_value(cs.OddsRatio), "fine sweep"),
    ],
)
def test_results_that_do_not_match_are_refused(tables, studies, other, words):
    with pytest.raises(cs.ModelError, match=words):
        cs.pool([studies[0].bounds(BOX), other(tables[1])])


def test_other_rows_and_other_arguments_are_refused(studies):
    for values in ([1, 3], [2, 1], [1]):
        with pytest.raises(cs.ModelError, match="differ in their"):
            cs.pool([studies[0].sweep(cs.OddsRatio, [1, 2]), studies[1].sweep(cs.OddsRatio, values)])
    for bad in ([], studies[0].bounds(BOX), {"a": 1}):
        with pytest.raises(cs.ModelError, match="each completed table"):
            cs.pool(bad)


def test_tables_that_share_a_seed_warn():
    study = cs.Study(cs.datasets.nhefs(), outcome="death", treatment="qsmk")
    with pytest.warns(cs.CvxsensWarning, match="same seed"):
        assert "own seed" in cs.pool([study.sweep(cs.OddsRatio, [2], n_boot=5, seed=0)] * 2).notes[-1]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"event": "death"}, {"event": "sex"}),
        ({"statistic": cs.Risk(70)}, {"statistic": cs.Risk(70), "outcome": "wt71 + 1"}),
        ({"cluster": "sex"}, {"cluster": "race"}),
        ({"strata": "sex"}, {"strata": "race"}),
        ({"among": "age > @cut"}, {"among": "age > @cut"}),
    ],
)
def test_results_that_differ_in_any_part_of_the_question_are_refused(first, second):
    table, results = cs.datasets.nhefs(), []
    roles = {"outcome": "wt71", "treatment": "qsmk", "event": "death", "statistic": cs.RestrictedMean(70)}
    for cut, options in ((30, first), (40, second)):  # noqa: B007
        results.append(cs.Study(table, **roles | options).bounds(cs.OddsRatio(2)))
    with pytest.raises(cs.ModelError, match="differ in their"):
        cs.pool(results)
