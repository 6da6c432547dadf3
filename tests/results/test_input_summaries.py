"""Every summary says what it rests on, and a user's text stays text."""

import html
import re

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from small_study import simulate, study_of

import cvxsens as cs

BOX = cs.OddsRatio(2)
ANALYSES = {
    "study": lambda study, model: study,
    "bounds": lambda study, model: study.bounds(model, n_boot=2, seed=0),
    "sweep": lambda study, model: study.sweep(lambda gamma: cs.OddsRatio(gamma) & model, [1, 2]),
    "compare": lambda study, model: study.compare({repr(model): model, "wide": cs.OddsRatio(3)}),
    "pairwise": lambda study, model: study.pairwise(model),
    "sensitivity value": lambda study, model: study.sensitivity_value(cs.OddsRatio),
    "amplify": lambda study, model: study.amplify(model),
    "calibrate": lambda study, model: study.calibrate(),
}

# Markup to a browser, and a formula that matplotlib cannot parse.
MARKUP = r"<b>$\x$"


@pytest.mark.parametrize("analysis", ANALYSES)
def test_rows_scores_and_effective_sizes_are_shown(analysis):
    table = simulate()
    table.loc[:6, "y"] = np.nan
    kept = table.dropna()
    # With one binary covariate the fitted scores are the shares treated.
    scores = kept.groupby("smoker")["z"].transform("mean")
    result = ANALYSES[analysis](study_of(table, covariates="smoker", missing="drop"), BOX)
    for shown in (" ".join(str(result).split()), result._repr_html_()):
        assert "193 used, 7 dropped" in shown
        for level, own in ((1, scores), (0, 1 - scores)):
            weights = 1 / own[kept["z"] == level]
            size = weights.sum() ** 2 / (weights @ weights)
            extent = f"propensity scores {scores.min():.3g} to {scores.max():.3g}"
            assert f"{len(weights)} observations, {extent}, effective sample size {size:.0f}" in shown


@pytest.mark.filterwarnings("ignore:.*negative odds")
@pytest.mark.parametrize(
    ("model", "weights", "kind"),
    [(BOX, cs.EntropyBalancing(), "weights"), (cs.Positivity(0.1) & cs.EstimatingEquations(), None, "extreme weights")],
)
def test_without_scores_the_weights_are_described(model, weights, kind):
    summary = study_of(simulate(), weights=weights).bounds(model).summary()
    assert len(re.findall(rf"observations, {kind} [\d.]+ to [\d.]+, effective sample size \d+", summary)) == 2


@pytest.fixture(scope="module")
def marked_up():
    table = simulate(100)
    table["z"] = table["z"].map({0: f"no {MARKUP}", 1: f"yes {MARKUP}"})
    table["region"] += MARKUP
    table = table.add_suffix(MARKUP)
    *covariates, treatment, outcome = table.columns
    study = study_of(table, outcome=outcome, treatment=treatment, covariates=covariates, treated=f"yes {MARKUP}")

    def loose(w, arm):
        return [cp.sum(w) <= 1e6]

    loose.__name__ = loose.__doc__ = MARKUP
    return study, BOX & cs.constraint(loose)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_text_in_html_stays_text(marked_up, analysis):
    page = ANALYSES[analysis](*marked_up)._repr_html_()
    assert html.escape(MARKUP) in page
    assert "<b>" not in page
    assert "mathjax_ignore" in page


@pytest.mark.parametrize("analysis", ["bounds", "sweep", "compare", "pairwise", "amplify", "calibrate", "marks"])
def test_text_in_plots_stays_text(marked_up, analysis):
    if analysis == "marks":
        axes = ANALYSES["sweep"](*marked_up).plot(marks=marked_up[0].calibrate())
    else:
        result = ANALYSES[analysis](*marked_up)
        axes = result.plot_weights()[0] if analysis == "bounds" else result.plot()
    try:
        axes.figure.draw_without_rendering()
        labels = [text for text in axes.figure.findobj(Text) if "$" in text.get_text() and text.get_visible()]
        assert labels
        assert not any(label.get_parse_math() for label in labels)
    finally:
        pyplot.close(axes.figure)
