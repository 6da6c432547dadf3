"""Contours, the balance plot, sweeps by subgroup, repeated splits, labels and digits."""

import pickle

import numpy as np
import plain
import plain_targets
import pytest
from matplotlib import pyplot
from pairs import ends, study_of

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")

TABLE = plain.simulate(4, 240)
STUDY = study_of(TABLE)
FIGURES = ["lower", "upper", "ci_lower", "ci_upper"]
SAME = {"n_boot": 10, "seed": 0}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def by_arm(treated, controls):
    return cs.OddsRatio(treated).on(1) & cs.OddsRatio(controls).on(0)


def words_of(ax):
    return " ".join(text.get_text() for text in ax.figure.findobj(pyplot.Text))


def test_each_point_of_a_contour_is_that_models_bounds():
    grid = STUDY.contour(by_arm, [1, 3], [1, 2, 4], **SAME)
    assert grid.parameters == ("treated", "controls") and len(grid.to_frame()) == 6
    for _, row in grid.to_frame().iterrows():
        expected = STUDY.bounds(by_arm(row["x"], row["y"]), **SAME).to_frame()[FIGURES].iloc[0]
        assert row[FIGURES].tolist() == pytest.approx(expected.tolist())


def test_a_contour_plot_marks_the_null_and_shades_empty_sets():
    grid = STUDY.contour(
        lambda gamma, tolerance: cs.OddsRatio(gamma) & cs.EstimatingEquations(tolerance=tolerance),
        [1, 1.5, 4, 12],
        [0, 0.1, 0.3],
    )
    assert set(grid.to_frame()["status"]) == {"infeasible", "optimal"}
    words = words_of(grid.plot()).lower()
    assert "empty" in words and "reach" in words


def test_a_coarse_contour_plot_has_each_label_inside_the_frame_and_on_its_line():
    grid = STUDY.contour(lambda g, h: cs.OddsRatio(g).on(1) & cs.OddsRatio(1).on(0), [1, 2], [1, 2])
    ax, (first, last) = grid.plot(), grid.to_frame()["lower"].iloc[[0, -1]]
    assert len(ax.texts) > 3
    for label in ax.texts:
        (x, y), level = label.get_position(), float(label.get_text().replace("\N{MINUS SIGN}", "-"))
        assert y == pytest.approx(1.5) and first + (x - 1) * (last - first) == pytest.approx(level)


@pytest.mark.filterwarnings("ignore:Mean of empty slice")  # From the median in pandas 2.2.
def test_a_contour_plot_of_empty_sets_alone_is_all_shade():
    grid = STUDY.contour(lambda g, t: cs.OddsRatio(g) & cs.EstimatingEquations(tolerance=t), [1, 1.001], [0, 1e-6])
    assert [text.get_text() for text in grid.plot().get_legend().get_texts()] == ["Empty set"]


def test_the_balance_plot_draws_the_balance_table():
    drawn = np.concatenate([line.get_xdata() for line in STUDY.plot_balance().lines])
    assert set(STUDY.balance()[["before", "after"]].to_numpy().ravel()) <= set(drawn)


def test_a_sweep_in_each_subgroup_is_the_sweep_among_it():
    table = STUDY.subgroups(cs.OddsRatio, "flag", values=[1, 2], **SAME)
    frame = table.to_frame()
    for level in (0, 1):
        expected = study_of(TABLE, among=f"flag == {level}").sweep(cs.OddsRatio, [1, 2], **SAME).to_frame()
        assert frame.loc[frame["subgroup"] == level, FIGURES].to_numpy() == pytest.approx(expected[FIGURES].to_numpy())
    gaps = table.differences().to_frame()
    lone = STUDY.subgroups(cs.OddsRatio(2), "flag", **SAME).differences().to_frame()
    assert gaps[FIGURES].iloc[1].tolist() == pytest.approx(lone[FIGURES].iloc[0].tolist())
    assert "flag" in words_of(table.plot())


def test_repeated_splits_steady_the_doubly_sharp_bounds():
    lower = {
        repeats: [STUDY.doubly_sharp([1.5], repeats=repeats, seed=seed).to_frame()["lower"][0] for seed in range(10)]
        for repeats in (1, 9)
    }
    assert np.std(lower[9]) < 0.6 * np.std(lower[1])
    found = STUDY.doubly_sharp([1.5], repeats=3, seed=0).sensitivity_value()
    again = STUDY.doubly_sharp([found.value, found.point_value], repeats=3, seed=0).to_frame()
    assert [again["ci_lower"][0], again["lower"][1]] == pytest.approx([0, 0], abs=1e-3)


def test_repeats_of_one_fold_add_no_variance():
    once, thrice = (STUDY.doubly_sharp([1.5], folds=1, repeats=repeats).to_frame()[FIGURES] for repeats in (1, 3))
    assert thrice.to_numpy() == pytest.approx(once.to_numpy())


def test_labels_reach_every_title_axis_and_table():
    table = TABLE.rename(columns={"y": "col_y", "a": "col_a", "x1": "col_x", "flag": "col_f"})
    labels = {"col_y": "weight gain", "col_a": "quitting", "col_x": "age", "col_f": "sex"}
    study = cs.Study(table, outcome="col_y", treatment="col_a", covariates="col_x + col_f", labels=labels)
    model = cs.OddsRatio(1.5)
    results = [
        study.sweep(cs.OddsRatio, [1, 2]),
        study.subgroups(model, "col_f"),
        study.conditional_effects(model, "col_x"),
        study.conditional_effects(model, "col_x", {"col_x": [0, 1, 2]}),
        study.contour(by_arm, [1, 2], [1, 2]),
        study.calibrate(),
        study.amplify(1.5),
    ]
    axes = [each.plot() for each in results] + [study.plot_balance(), study.plot_propensity()]
    texts = [*map(str, results), *(each.to_latex() for each in results), *map(words_of, axes)]
    assert [text for text in texts if "col_" in text or "col\\_" in text] == []
    assert "Average effect of quitting (1 against 0) on weight gain" in texts[0]
    assert str(study.conditional_effects(model, "col_x + I(col_x**2)")).count("age squared") == 2


@pytest.mark.parametrize("export", ["to_markdown", "to_latex"])
def test_digits_are_decimal_places(export):
    bounds = STUDY.bounds(cs.OddsRatio(1.5))
    for result in (bounds, STUDY.sweep(cs.OddsRatio, [1.5])):
        for digits in (1, 5):
            assert f"[{bounds.lower:.{digits}f}, {bounds.upper:.{digits}f}]" in getattr(result, export)(digits=digits)
    with pytest.raises(cs.ModelError, match="digits"):
        getattr(bounds, export)(digits=-1)


def test_default_titles_read_as_english():
    table = plain_targets.with_times(TABLE).rename(columns={"y": "years", "event": "death"})
    table["size"] = np.where(table["flag"], "<=20", ">20")
    study = study_of(table, outcome="years", event="death", statistic=cs.Risk(2))
    said = " ".join(
        [str(study), str(study.curves(cs.OddsRatio(1), [1])), str(study.subgroups(cs.OddsRatio(1), "size"))]
    )
    assert "risk of death by 2 years" in said
    assert [phrase for phrase in ("years = 2", "free of death", "= <=") if phrase in said] == []


def test_a_set_reads_the_outcome_models_predictions_in_each_resample():
    @cs.constraint
    def balanced_prediction(w, arm):
        return [(arm.sample_weights * arm.prediction) @ (w - arm.nominal) == 0]

    def by_hand(w, arm):
        return [(arm.outcome - arm.values) @ (w - arm.nominal) == 0]

    found = study_of(TABLE, outcome_model="linear").bounds(cs.OddsRatio(2) & balanced_prediction, n_boot=1, seed=0)
    for table, own in ((TABLE, ends(found)), (plain.resample(TABLE, 0, 0), found.replicates.iloc[0, :2].tolist())):
        expected = plain.bounds(plain.arms(table, outcome_model="linear"), plain.odds_ratio(2), by_hand)
        assert own == pytest.approx(expected, abs=1e-5)
    with pytest.raises(cs.ModelError, match="outcome_model"):
        STUDY.bounds(cs.OddsRatio(2) & balanced_prediction)


def test_with_different_limits_above_and_below_the_bounds_are_the_sharp_ones():
    """With no covariates, the odds ratio is at its upper limit past one quantile, and at its lower limit elsewhere."""
    rng = np.random.default_rng(0)
    table = plain.simulate(0, 4000).assign(y=rng.exponential(size=4000))
    seen = table.assign(reported=table["y"].where(table["a"] == 1))
    found = study_of(seen, "nonrespondent_mean", covariates=None).bounds(cs.QuantileBalancing(3, below=1.5))
    y, raised = np.sort(table["y"][table["a"] == 1]), (1 - 1 / 1.5) / (3 - 1 / 1.5)
    ratios = 1 / 1.5 + (3 - 1 / 1.5) * np.clip(raised * len(y) - np.arange(len(y)), 0, 1)
    assert ends(found) == pytest.approx([ratios @ y / len(y), ratios @ y[::-1] / len(y)])


def test_different_limits_match_a_plain_program_with_covariates():
    def limits(w, arm):
        r, raised = (w - arm.offset) / (arm.nominal - arm.offset), (1 - 1 / 1.3) / (2.7 - 1 / 1.3)
        quantile = plain.linear_quantile(arm, 1 - raised if arm.side == "upper" else raised)
        return [r >= 1 / 1.3, r <= 2.7, np.array([np.ones(w.size), quantile]) @ (w - arm.nominal) == 0]

    expected = plain.bounds(plain.arms(TABLE), limits)
    assert ends(STUDY.bounds(cs.QuantileBalancing(2.7, below=1.3))) == pytest.approx(expected, abs=1e-5)


def test_digits_reach_the_e_value():
    found = study_of(TABLE.assign(y=np.exp(TABLE["y"] / 4)), effect="ratio").sensitivity_value(cs.OddsRatio)
    assert f"{found.e_value:.1f} for the ratio of means {found.estimate:.1f}. " in pickle.loads(
        pickle.dumps(found)
    ).to_markdown(digits=1)


def test_a_label_does_not_rewrite_another_columns_levels():
    table = TABLE.assign(smoker=TABLE["flag"], partner=np.where(TABLE["x2"] > 1, "smoker", "none"))
    ax = study_of(
        table, covariates="smoker + partner", labels={"smoker": "smoking", "partner": "Partner"}
    ).plot_balance()
    assert {each.get_text() for each in ax.get_yticklabels()} == {"smoking", "Partner = smoker"}
