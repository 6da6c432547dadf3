"""Each call against the plain calls that define it, in a cohort, a study with every stage, and a panel."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import Ridge

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
SAME = {"n_boot": 50, "seed": 1}
FIGURES = ["lower", "upper", "ci_lower", "ci_upper"]


def cohort(n=400):
    """``lever`` moves only the treatment, and ``a`` confounds."""
    rng = np.random.default_rng(0)
    a, b, lever = rng.normal(size=(3, n))
    z = 1 * (rng.random(n) < expit(0.6 * a + lever))
    y = z + a + b / 2 + rng.normal(size=n)
    seen = np.where(rng.random(n) < expit(1.5 - a / 2 + b / 2), y, np.nan)
    time = rng.exponential(4 * np.exp(z / 2 - a / 3))
    loss = rng.exponential(10, n)
    columns = {"a": a, "b": b, "lever": lever, "z": z, "y": y, "seen": seen}
    return pd.DataFrame(columns | {"time": np.minimum(time, loss), "event": 1 * (time < loss)})


TABLE = cohort()
OTHERS = TABLE[["a", "b"]].iloc[:200] + 0.3
PLAIN = cs.Study(TABLE, outcome="y", treatment="z", covariates="a + b + lever")
STAGED = PLAIN.replace(outcome="seen", censoring="a + b", among=cs.Target(OTHERS, "a + b"))
TIMED = PLAIN.replace(outcome="time", event="event", statistic=cs.Risk(3))
LONG = cs.datasets.simulate_panel(400, 3, outcome="event", seed=0).data
PANEL = cs.Study(
    LONG,
    outcome="stop",
    event="event",
    treatment="treated",
    covariates="age + unwell + lag(treated)",
    censoring="unwell",
    statistic=cs.Risk(3),
    panel=("person", "period"),
)


def figures(result):
    return result.to_frame()[FIGURES].to_numpy()


@pytest.mark.parametrize(
    ("analysed", "stage", "term", "without"),
    [
        (PLAIN, "treatment", "a", {"covariates": "b + lever"}),
        (PLAIN.replace(outcome_model="linear", estimand="att"), "treatment", "a", {"covariates": "b + lever"}),
        (PLAIN.replace(weights=cs.EntropyBalancing()), "treatment", "a", {"covariates": "b + lever"}),
        (TIMED.replace(effect="ratio"), "treatment", "a", {"covariates": "b + lever"}),
        (STAGED, "treatment", "a", {"covariates": "b + lever"}),
        (STAGED, "follow-up", "b", {"censoring": "a"}),
        (STAGED, "selection", "a", {"among": cs.Target(OTHERS, "b")}),
        (PLAIN.replace(among=cs.Target({"a": 0.3, "b": 0.2})), "selection", "a", {"among": cs.Target({"b": 0.2})}),
        (PANEL, "treatment", "unwell", {"covariates": "age + lag(treated)"}),
        (PANEL, "follow-up", "unwell", {"censoring": "1"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*negative odds")
def test_calibration_is_a_search_in_the_study_without_the_term(analysed, stage, term, without):
    reduced = analysed.replace(**without)
    expected = reduced.sensitivity_value(lambda gamma: cs.OddsRatio(gamma).at(stage), null=analysed.estimate)
    frame = analysed.calibrate(cs.OddsRatio, stage=stage).to_frame()
    rows = frame[frame["term"] == term]
    assert list(frame)[-2:] == ["estimate", "gamma"]
    assert rows["estimate"].to_numpy() == pytest.approx(reduced.estimate)
    assert rows["gamma"].to_numpy() == pytest.approx(expected.point_value)
    assert len(rows)
    assert expected.point_value > 1
    pd.testing.assert_frame_equal(frame.iloc[:, :-2], analysed.calibrate(stage=stage).to_frame())


def test_calibration_is_about_the_stage_that_the_family_varies():
    def family(gamma):
        return cs.OddsRatio(1) & cs.OddsRatio(gamma).at("follow-up")

    expected = STAGED.calibrate(cs.OddsRatio, stage="follow-up").to_frame()
    pd.testing.assert_frame_equal(STAGED.calibrate(family).to_frame(), expected)
    with pytest.raises(cs.ModelError, match="stage='follow-up'"):
        STAGED.calibrate(family, stage="treatment")


def test_a_term_that_only_moves_the_treatment_needs_little_confounding():
    frame = PLAIN.calibrate(cs.OddsRatio).to_frame().set_index("term")
    assert frame.loc["lever", "p95"] > frame.loc["a", "p95"]
    assert frame.loc["lever", "gamma"] - 1 < (frame.loc["a", "gamma"] - 1) / 2


def test_omitting_a_term_keeps_the_observations_and_the_targets_terms():
    table = TABLE.assign(a=TABLE["a"].mask(TABLE.index < 60))
    study = PLAIN.replace(data=table, missing="drop", covariates="a + b", among=cs.Target(OTHERS))
    reduced = study.replace(data=table.iloc[60:], covariates="b", among=cs.Target(OTHERS, "a + b"))
    assert study.calibrate(cs.OddsRatio).to_frame()["estimate"][0] == pytest.approx(reduced.estimate)


def test_calibration_along_another_parameter_and_its_refusals():
    calibration = PLAIN.calibrate(cs.VarianceRatio)
    r2 = calibration.to_frame()["gamma"][0]
    assert PLAIN.replace(covariates="b + lever").bounds(cs.VarianceRatio(r2)).lower == pytest.approx(PLAIN.estimate)
    assert "r2 needed" in str(calibration)
    with pytest.warns(cs.CvxsensWarning, match="sweep's own family"):
        PLAIN.sweep(cs.OddsRatio, [1, 2]).plot(marks=calibration)
    given = PLAIN.replace(data=TABLE.assign(e=PLAIN.propensity), weights=cs.Given(propensity="e"))
    with pytest.raises(cs.ModelError, match="cannot be refitted"):
        given.calibrate(cs.OddsRatio)
    with pytest.raises(cs.ModelError, match="A family is a function"):
        PLAIN.calibrate(cs.OddsRatio(2))


def test_the_plots_show_both_scales():
    calibration = PLAIN.calibrate(cs.OddsRatio)
    row = calibration.to_frame().iloc[0]
    odds, omissions = calibration.plot().figure.axes
    assert "fitted odds" in odds.get_xlabel().replace("\n", " ")
    assert "omitting" in omissions.get_xlabel()
    ax = PLAIN.sweep(cs.OddsRatio, [1, 3]).plot(marks=calibration)
    assert f"a: {row.gamma:.3g} (odds × {row.p95:.3g})" in [text.get_text() for text in ax.texts]
    assert any(list(line.get_xdata()) == [row.gamma] * 2 for line in ax.lines)


BOX = cs.OddsRatio(2)
TOTALS = cs.EstimatingEquations(target="nominal")
LOSS = cs.OddsRatio(1.5).at("follow-up")


@pytest.mark.parametrize(
    ("analysed", "sets", "model"),
    [
        (PLAIN, [BOX, TOTALS, cs.RiskRatio(1.5).where("a > 0")], None),
        (STAGED, [BOX, LOSS, TOTALS.at("follow-up")], BOX & (cs.OddsRatio(1.5) & TOTALS).at("follow-up")),
        (PANEL, [BOX, cs.RiskRatio(1.2), LOSS], None),
    ],
)
@pytest.mark.filterwarnings("ignore::cvxsens.BootstrapWarning")
def test_leave_one_out_is_compare_on_the_smaller_models(analysed, sets, model):
    a, b, c = sets
    table = analysed.leave_one_out(a & b & c if model is None else model, n_boot=4, seed=0).to_frame()
    expected = analysed.compare({0: a & b & c, 1: b & c, 2: a & c, 3: a & b}, n_boot=4, seed=0).to_frame()
    assert table["value"].tolist() == ["whole model", *(f"without {one!r}" for one in sets)]
    pd.testing.assert_frame_equal(table[[*FIGURES, "status"]], expected[[*FIGURES, "status"]])


@cs.joint_constraint
def equal_b(w, arms):
    means = [arm.data["b"].to_numpy() @ w[level] / arm.size for level, arm in arms.items()]
    return [cp.abs(means[0] - means[1]) <= 0.1]


def test_leave_one_out_says_what_it_cannot_do():
    with pytest.raises(cs.ModelError, match="two or more"):
        PLAIN.leave_one_out(BOX)
    with pytest.warns(cs.CvxsensWarning, match=r"without EstimatingEquations\('1'\): "):
        joint = PLAIN.leave_one_out(BOX & cs.EstimatingEquations("1") & equal_b)
    assert joint.to_frame()["status"].tolist() == ["optimal", "optimal", "failed", "optimal"]
    with pytest.warns(cs.CvxsensWarning, match="unbounded"):
        by_arm = PLAIN.leave_one_out(BOX.on(0) & BOX.on(1) & cs.RiskRatio(1.5).on(1), **SAME)
    assert by_arm.to_frame()["status"].tolist() == ["optimal", "unbounded", "optimal", "optimal"]
    assert figures(by_arm)[3] == pytest.approx(figures(PLAIN.bounds(BOX, **SAME))[0])
    assert "OddsRatio(2).on" not in by_arm.to_latex()
    assert any("keeps its fitted weights" in note for note in STAGED.leave_one_out(BOX & LOSS).notes)


@pytest.mark.parametrize(
    ("analysed", "model"),
    [
        (PLAIN, BOX),
        (PLAIN, BOX & TOTALS),
        (PLAIN.replace(statistic=cs.Quantile(0.5)), BOX),
        (TIMED.replace(effect="ratio"), BOX),
        (TIMED.replace(statistic=cs.Quantile(0.3)), BOX),
        (STAGED, BOX & LOSS & BOX.at("selection")),
    ],
)
def test_an_arms_interval_is_that_of_a_study_of_the_arm(analysed, model):
    arms = analysed.bounds(model, **SAME).arms
    assert list(arms) == ["lower", "upper", "coefficient", "weighted", "ci_lower", "ci_upper"]
    for level in (0, 1):
        alone = analysed.replace(estimand=cs.Contrast({level: 1}), effect="difference").bounds(model, **SAME)
        assert arms.loc[level, FIGURES].tolist() == pytest.approx(figures(alone)[0])


def test_a_strategys_interval_is_that_of_its_rule_and_pools():
    # The added observation is drawn by the arm's place among the strategies, so only these intervals are identical.
    settings = [{"n_boot": 50, "seed": seed, "interval": "percentile"} for seed in (0, 1)]
    both = [PANEL.bounds(BOX, **same) for same in settings]
    alone = [PANEL.replace(estimand=cs.Policy(1)).bounds(BOX, **same) for same in settings]
    assert both[0].arms.loc[1, FIGURES].tolist() == pytest.approx(figures(alone[0])[0])
    assert cs.pool(both).arms.loc[1, FIGURES].tolist() == pytest.approx(figures(cs.pool(alone))[0])


def test_arms_have_no_interval_without_resamples_or_under_a_joint_set():
    assert PLAIN.bounds(BOX).arms["ci_lower"].isna().all()
    joint = PLAIN.bounds(BOX & cs.EstimatingEquations("1") & equal_b, n_boot=2, seed=0, interval="percentile")
    assert joint.arms["ci_lower"].isna().all()
    assert "the arms have no intervals" in joint.notes[-1]


def test_replace_keeps_what_the_study_captured():
    table = TABLE.copy()
    cut, shift, learner = 0.0, 1.0, Ridge(alpha=50)
    settings = {"outcome": "y * shift", "treatment": "z", "covariates": "b + I(a > cut)", "among": "b > @cut"}
    study = cs.Study(table, **settings, outcome_model=learner)
    expected = cs.Study(table, **settings, outcome_model=learner, estimand="att").estimate
    cut, shift = 1.0, 2.0  # noqa: F841
    table["y"] = 0.0
    learner.set_params(alpha=0)
    assert study.replace(estimand="att").estimate == expected
    assert pickle.loads(pickle.dumps(study)).replace(estimand="att").estimate == expected


def test_replace_starts_from_the_whole_table_and_checks_its_arguments():
    dropped = PLAIN.replace(outcome="seen", missing="drop")
    assert dropped.n_used < dropped.replace(outcome="y").n_used == len(TABLE)
    assert STAGED.replace(outcome="y", censoring=None, among=None).estimate == PLAIN.estimate
    with pytest.raises(cs.ModelError, match="covariates"):
        PLAIN.replace(covariate="a")


@pytest.mark.parametrize("analysed", [TIMED, PANEL])
def test_curves_of_a_family_are_those_of_each_member(analysed):
    curves = analysed.curves(cs.OddsRatio, [1, 3], values=[1.2, 2], **SAME)
    frame = curves.to_frame()
    for gamma in (1.2, 2):
        expected = figures(analysed.curves(cs.OddsRatio(gamma), [1, 3], **SAME))
        assert frame.loc[frame["value"] == gamma, FIGURES].to_numpy() == pytest.approx(expected)
    assert "Bounds, Γ = 1.2" in [text.get_text() for text in curves.plot().get_legend().get_texts()]
    with pytest.raises(cs.ModelError, match="times go in times"):
        analysed.curves(BOX, values=[1, 3])


@pytest.mark.parametrize("at", [None, {"b": [-1, 0, 1]}])
def test_conditional_effects_of_a_family_are_those_of_each_member(at):
    table = PLAIN.conditional_effects(cs.OddsRatio, "b", at, values=[1.2, 2], **SAME)
    frame = table.to_frame()
    for gamma in (1.2, 2):
        expected = PLAIN.conditional_effects(cs.OddsRatio(gamma), "b", at, **SAME)
        rows = frame[frame["value"] == gamma]
        assert rows[FIGURES].to_numpy() == pytest.approx(figures(expected))
        assert rows["at" if at else "coefficient"].tolist() == expected.to_frame()["value"].tolist()
    assert "gamma" in str(table)
    assert "marginal sensitivity" in table.plot().get_title("left")


def written_counts(curves):
    return [text.get_text() for text in curves.plot(at_risk=True).texts]


def test_numbers_at_risk_are_counts_of_the_table():
    times = [0, 1, 3]
    expected = ["Number at risk"]
    for level in (1, 0):
        in_arm = TABLE.query("z == @level and b > 0")
        expected += [f"z = {level}", *(str((in_arm["time"] >= time).sum()) for time in times)]
    assert written_counts(TIMED.replace(among="b > 0").curves(BOX, times)) == expected


def test_numbers_at_risk_in_a_panel_count_those_who_kept_to_the_strategy():
    kept = LONG[LONG.sort_values("period").groupby("person")["treated"].cummin().reindex(LONG.index) == 1]
    last = kept.groupby("person")["stop"].max()
    counts = written_counts(PANEL.curves(BOX, [0, 1.5, 3], arms=[1]))
    assert counts[2:] == [str((last >= time).sum()) for time in (0, 1.5, 3)]


def test_arm_is_another_spelling_of_level():
    assert PLAIN.amplify(2, arm=0).bias == PLAIN.amplify(2, level=0).bias != PLAIN.amplify(2, arm=1).bias
    assert PLAIN.problem(BOX, arm=0, side="upper").solve() == pytest.approx(PLAIN.problem(BOX, 0, "upper").solve())
    assert PLAIN.plot_propensity(arm=0).get_xlabel() == PLAIN.plot_propensity(level=0).get_xlabel()
    with pytest.raises(cs.ModelError, match="two spellings"):
        PLAIN.amplify(2, arm=0, level=1)


def test_compare_solvers_repeats_and_skips():
    table = cs.compare_solvers(PLAIN, BOX, repeats=2).set_index("solver")
    assert table.loc["OSQP", ["status", "runs"]].tolist() == ["skipped", 0]
    auto = table.loc["auto"]
    assert auto["total_time"] == pytest.approx(auto["solve_time"] + auto["compile_time"])
    assert cs.compare_solvers(PLAIN, BOX, ["OSQP"], repeats=1)["runs"].tolist() == [1]


def test_a_hazard_ratio_is_told_what_there_is():
    with pytest.raises(cs.ModelError, match=r"Cox.*Risk\(horizon\).*RestrictedMean.*curves"):
        TIMED.replace(effect="hazard_ratio")
