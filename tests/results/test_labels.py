"""Legends, titles and axes are whole, distinct and true, whatever the labels and the parameters are called."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib import pyplot
from small_study import simulate, study_of

import cvxsens as cs

TABLE = simulate().rename(columns={"z": "_z"}).assign(event=np.arange(200) % 3 > 0)
BOX = cs.OddsRatio(1.5)
STEM = "In the past two weeks, on how many days did you have trouble with "
LABELS = {"age": STEM + "sleep", "score": STEM + "appetite", "_z": f"_{STEM}work", "y": STEM + "anything at all"}


def labelled(labels=None, **settings):
    return study_of(TABLE, treatment="_z", covariates="age + score", labels=labels, **settings)


def one_line(text):
    return " ".join(text.split())


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("absent", [None, "", "  ", np.nan])
def test_a_column_with_no_label_keeps_its_name(absent):
    study = labelled({"_z": absent, "age": absent, "y": "gain"})
    assert study.bounds(BOX).estimand == "Average effect of _z (1 against 0) on gain"
    assert {label.get_text() for label in study.plot_balance().get_yticklabels()} == {"age", "score"}


def test_columns_that_share_a_label_are_told_apart():
    ax = labelled({"age": "Baseline", "score": "Baseline"}).plot_balance()
    assert {label.get_text() for label in ax.get_yticklabels()} == {"Baseline (age)", "Baseline (score)"}


def test_a_label_reaches_a_quoted_column():
    table = TABLE.rename(columns={"age": "age in years"})
    study = study_of(table, treatment="_z", covariates="Q('age in years')", labels={"age in years": "Age"})
    assert study.plot_balance().get_yticklabels()[0].get_text() == "Age"


COVARIATES = [LABELS["age"], LABELS["score"]]
ARMS = [f"{LABELS['_z']} = {level}" for level in (0, 1)]
TIMED = labelled(LABELS, event="event", statistic=cs.Risk(6))
TWO_STAGES = cs.QuantileBalancing(1.5) & BOX.at("follow-up")
PANEL = cs.Study(
    cs.datasets.simulate_panel(600, 3, outcome="event", seed=0).data,
    panel=("person", "period"),
    outcome="stop",
    event="event",
    statistic=cs.Risk(3),
    treatment="treated",
    covariates="age + unwell + lag(treated)",
    estimand=cs.Policy("unwell == 1 or lag(treated) == 1", against=0),
    labels={"unwell": STEM + "pain", "treated": STEM + "pills"},
)
RULE = f"{STEM}pain = 1 or previous {STEM}pills = 1"
AGES = {"age": [30, 40, 50]}
PLOTS = {
    "balance": (lambda study: study.plot_balance(), [*COVARIATES, *(f"{arm}, after" for arm in ARMS)]),
    "scores": (lambda study: study.plot_propensity(), [f"{arm} (n = " for arm in ARMS]),
    "calibration": (lambda study: study.calibrate().plot(), COVARIATES),
    "calibration with a family": (lambda study: study.calibrate(cs.OddsRatio).plot(), COVARIATES),
    "marks": (lambda study: study.sweep(cs.OddsRatio, [1, 2]).plot(marks=study.calibrate()), COVARIATES),
    "marks with a family": (
        lambda study: study.sweep(cs.OddsRatio, [1, 2]).plot(marks=study.calibrate(cs.OddsRatio)),
        COVARIATES,
    ),
    "amplification": (lambda study: study.amplify(1.5).plot(), [*COVARIATES, LABELS["y"]]),
    "bars": (lambda study: study.conditional_effects(BOX, "age + score").plot(), COVARIATES),
    "band": (lambda study: study.conditional_effects(BOX, "age", AGES).plot(), [LABELS["age"]]),
    "bands": (lambda study: study.conditional_effects(cs.OddsRatio, "age", AGES, values=[1, 2]).plot(), ["Γ = 2"]),
    "subgroups": (lambda study: study.subgroups(cs.OddsRatio, "smoker", [1, 2]).plot(), [LABELS["y"], "Γ = 2"]),
    "pairs": (lambda study: study.pairwise(BOX).plot(), [LABELS["y"]]),
    "contour": (
        lambda study: study.contour(lambda a, b: cs.OddsRatio(a).on(1) & cs.OddsRatio(b).on(0), [1, 2], [1, 2]).plot(),
        [LABELS["y"], *ARMS],
    ),
    "doubly sharp": (lambda study: study.doubly_sharp([1, 2], seed=0).plot(), [LABELS["y"]]),
    "curves": (lambda _: TIMED.curves(BOX, [5, 6]).plot(), ARMS),
    "numbers at risk": (lambda _: TIMED.curves(cs.OddsRatio, [5, 6], values=[1, 2]).plot(at_risk=True), ARMS),
    "leave one out": (lambda _: TIMED.leave_one_out(TWO_STAGES).plot(), ["for follow-up"]),
    "weights": (lambda _: TIMED.bounds(TWO_STAGES).plot_weights()[0], [*ARMS, "for follow-up (Γ = 1.5)"]),
    "a panel's balance": (lambda _: PANEL.plot_balance(), [RULE]),
    "a period's balance": (lambda _: PANEL.plot_balance(period=1), [RULE, "in period 1", "reached the period"]),
    "a panel's scores": (lambda _: PANEL.plot_propensity(), []),
    "a panel's curves": (lambda _: PANEL.curves(BOX, [1, 2]).plot(at_risk=True), [RULE]),
    "a panel's marks": (lambda _: PANEL.sweep(cs.OddsRatio, [1, 2]).plot(marks=PANEL.calibrate()), [RULE]),
    "a panel's weights": (lambda _: PANEL.bounds(BOX).plot_weights()[0], [RULE]),
}


@pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")
@pytest.mark.parametrize("name", PLOTS)
def test_long_labels_are_whole_and_inside_the_figure(name):
    plot, expected = PLOTS[name]
    figure = plot(labelled(LABELS)).figure
    figure.draw_without_rendering()
    texts = [one_line(text.get_text()) for text in figure.findobj(pyplot.Text)]
    assert [label for label in expected if not any(label in text for text in texts)] == []
    assert [text for text in texts if "==" in text or "lag(" in text] == []

    # A tight box leaves out the length of a title or an axis label, so each is measured as well.
    captions = [*figure.texts, *(ax.get_legend() for ax in figure.axes if ax.get_legend())]
    for ax in figure.axes:
        titles = [text for text in ax.findobj(pyplot.Text) if text.get_text() == ax.get_title("left")]
        captions += [text for text in [*titles, ax.xaxis.label, ax.yaxis.label] if text.get_text()]
    boxes = [caption.get_window_extent() for caption in captions]
    assert all(figure.bbox_inches.contains(*corner) for corner in figure.get_tightbbox().corners())
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


def test_a_panel_marks_each_term_once_at_its_strongest_period():
    study = PANEL.replace(labels=None)
    calibration = study.calibrate()
    marks = [text.get_text() for text in study.sweep(cs.OddsRatio, [1, 2]).plot(marks=calibration).texts]
    strongest = calibration.to_frame().query("term == 'unwell'").nlargest(1, "p95").iloc[0]
    assert len(marks) == 3
    assert any(f"unwell (period {strongest.period}): {strongest.p95:.3g}" in mark for mark in marks)


@pytest.mark.parametrize(
    ("settings", "family", "on_the_axis", "absent"),
    [
        ({}, cs.OddsRatio, "hidden confounding", "hidden confounding"),
        ({}, lambda gamma: cs.OddsRatio(gamma).at("follow-up"), "causes of dropout", "unmeasured causes of dropout"),
        ({}, lambda gamma: BOX & cs.OddsRatio(gamma).at("follow-up"), "causes of dropout", "hidden bias"),
        ({}, lambda gamma: cs.OddsRatio(gamma).at("overall"), "hidden bias", "hidden bias"),
        (
            {"among": cs.Target(TABLE.iloc[:100])},
            lambda gamma: cs.OddsRatio(gamma).at("selection"),
            "causes of selection",
            "unmeasured causes of selection",
        ),
    ],
)
def test_a_result_names_the_bias_that_its_model_allows(settings, family, on_the_axis, absent):
    sweep = TIMED.replace(**settings).sweep(family, [1, 2])
    assert one_line(sweep.plot().get_xlabel()).endswith(on_the_axis)
    assert f"with no {absent}" in str(sweep)


def test_missing_outcomes_are_not_called_confounding():
    study = cs.Study(cs.datasets.nhefs(), outcome="wt82_71", covariates="age", estimand="mean")
    assert "changes the odds of responding" in study.bounds(BOX).methods()
    assert "confounding" not in str(study) + str(study.bounds(BOX))


@dataclass(frozen=True)
class Shrunk(cs.Box):
    delta: float

    def limits(self, arm):
        return arm.nominal * self.delta, arm.nominal

    @property
    def parameter(self):
        return cs.SensitivityParameter("delta", self.delta, start=1.0, stop=0.0)


def test_the_strongest_term_comes_first_where_the_parameter_falls():
    calibration = labelled().calibrate(Shrunk)
    frame = calibration.to_frame().sort_values("gamma")
    top_down = [label.get_text() for label in reversed(calibration.plot().get_yticklabels())]
    assert frame["gamma"].is_unique
    assert top_down == frame["term"].tolist()
    assert "the greatest delta at which" in str(calibration)


def test_a_panels_tables_for_a_paper_do_not_grow_with_its_periods():
    paper = PANEL.replace(labels=None).calibrate().to_markdown()
    assert [paper.count(f"period = {period}:") for period in range(3)] == [2, 0, 2]
    assert paper.count("| unwell (period") == 1


def test_a_rules_name_does_not_widen_the_summarys_labels():
    assert "\nWeights               logistic" in str(PANEL.replace(labels=None))


def test_a_users_figure_keeps_its_size():
    figure, ax = pyplot.subplots(figsize=(7, 6), layout="constrained")
    labelled(LABELS).plot_balance(ax)
    assert figure.get_size_inches().tolist() == [7, 6]


def test_a_long_arm_name_does_not_push_the_summary_off_the_page():
    _title, *lines = str(labelled(LABELS).bounds(BOX)).splitlines()
    assert max(map(len, lines)) <= 100
    assert lines[1].startswith("Assuming      OddsRatio(1.5)")


@dataclass(frozen=True)
class Shift(cs.Box):
    delta: float

    def limits(self, arm):
        return arm.nominal, arm.nominal + self.delta

    @property
    def parameter(self):
        return cs.SensitivityParameter("delta", self.delta, start=0.0)


def test_only_a_built_in_parameter_gets_the_built_in_meaning():
    study = labelled()
    assert study.sweep(Shift, [0.1, 0.2]).plot().get_xlabel() == "delta"
    assert "propensity" in study.sweep(cs.Positivity, [0.1, 0.2]).plot().get_xlabel()


@pytest.mark.parametrize(
    ("family", "name"),
    [
        (
            lambda lam, delta: cs.OddsRatio(lam) & cs.RiskRatio(lam) & Shift(2 * delta),
            "model (Γ = lam) and our own constraint “shift” with delta = 2 to 4",
        ),
        (lambda a, b: cs.OddsRatio(a).on(1) & cs.OddsRatio(b).on(0), "in the arm _z = 1 (Γ = a) and the marginal"),
        (lambda a, b: cs.OddsRatio(a) & cs.RiskRatio(2) & Shift(b), "model, the risk-ratio sensitivity model (Γ = 2)"),
    ],
)
def test_a_contours_title_fixes_only_what_is_fixed(family, name):
    ax = labelled().contour(family, [1, 2], [1, 2]).plot()
    assert name in one_line(ax.get_title("left"))
    assert "propensity" not in ax.get_ylabel()


def test_the_bars_of_a_contour_name_both_parameters():
    ax = labelled().contour(lambda a, b: cs.OddsRatio(a) & Shift(b), [2], [0.1, 0.2]).plot()
    assert ax.get_yticklabels()[0].get_text() == "Γ = 2, δ = 0.1"


def test_a_band_names_the_columns_that_it_holds_fixed():
    band = labelled().conditional_effects(BOX, "age + smoker", at={"age": [30, 40, 50], "smoker": 1})
    assert "at smoker = 1" in one_line(band.plot().get_title("left"))


def test_values_that_differ_late_read_differently():
    printed = str(labelled().sweep(cs.OddsRatio, [1.0000001, 1.0000002]))
    assert "1.0000001 " in printed and "1.0000002 " in printed


@pytest.mark.parametrize(
    ("statistic", "words"),
    [(cs.Risk(6), "risk of event by time 6"), (cs.RestrictedMean(6), "restricted mean y up to 6")],
)
def test_an_amplification_is_in_the_statistics_units(statistic, words):
    assert words in one_line(labelled(event="event", statistic=statistic).amplify(1.5).plot().get_ylabel())
