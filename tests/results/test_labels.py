"""Legends, titles and axes are whole, distinct and true, whatever the labels and the parameters are called."""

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
PLOTS = {
    "balance": (lambda study: study.plot_balance(), [*COVARIATES, *(f"{arm}, after" for arm in ARMS)]),
    "scores": (lambda study: study.plot_propensity(), [f"{arm} (n = " for arm in ARMS]),
    "calibration": (lambda study: study.calibrate().plot(), COVARIATES),
    "marks": (lambda study: study.sweep(cs.OddsRatio, [1, 2]).plot(marks=study.calibrate()), COVARIATES),
    "amplification": (lambda study: study.amplify(1.5).plot(), [*COVARIATES, LABELS["y"]]),
    "bars": (lambda study: study.conditional_effects(BOX, "age + score").plot(), COVARIATES),
    "curves": (lambda _: labelled(LABELS, event="event", statistic=cs.Risk(6)).curves(BOX, [5, 6]).plot(), ARMS),
}


@pytest.mark.parametrize("name", PLOTS)
def test_long_labels_are_whole_and_inside_the_figure(name):
    plot, expected = PLOTS[name]
    figure = plot(labelled(LABELS)).figure
    figure.draw_without_rendering()
    texts = [one_line(text.get_text()) for text in figure.findobj(pyplot.Text)]
    assert [label for label in expected if not any(label in text for text in texts)] == []
    assert all(figure.bbox_inches.contains(*corner) for corner in figure.get_tightbbox().corners())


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
    assert ax.get_yticklabels()[0].get_text() == "gamma = 2, delta = 0.1"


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
