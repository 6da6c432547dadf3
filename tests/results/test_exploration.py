"""The figure with a slider has the numbers of a sweep, draws them, and makes a page that stands alone."""

import re
from dataclasses import dataclass
from html.parser import HTMLParser

import cvxpy as cp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from small_study import assert_identical, simulate, study_of

import cvxsens as cs
from cvxsens.results.plots import exploration, slider

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
TABLE = simulate()
STUDY = study_of(TABLE)
SAME = {"n_boot": 20, "seed": 0}


def balanced(gamma):
    return cs.OddsRatio(gamma) & cs.EstimatingEquations()


def carried_trial():
    people = cs.datasets.simulate_trial(900, seed=0).data
    target = cs.Target(people.query("in_trial == 0")[["age", "severe"]], "age + severe")
    roles = {"outcome": "score", "treatment": "treated", "covariates": "1", "censoring": "age"}
    return cs.Study(people.query("in_trial == 1"), **roles, among=target)


def panel():
    rows = cs.datasets.simulate_panel(400, 2, seed=0).data
    roles = {"outcome": "score", "treatment": "treated", "covariates": "unwell + lag(treated)", "censoring": "unwell"}
    return cs.Study(rows, **roles, panel=("person", "period"))


def median_survival():
    table = cs.datasets.simulate_survival(400, seed=0).data
    roles = {"outcome": "time", "event": "event", "treatment": "treated", "covariates": "age"}
    return cs.Study(table, **roles, statistic=cs.Quantile(0.25))


def with_a_parameter():
    """A family that returns one set, and changes what that set reads."""
    limit = cp.Parameter(nonneg=True)

    @cs.constraint
    def near(w, arm):
        return [cp.abs(w - arm.nominal) <= limit * (arm.nominal - 1)]

    def family(value):
        limit.value = value
        return near

    return family


@cs.joint_constraint
def equal_ages(w, arms):
    totals = {level: arm.data["age"].to_numpy() @ w[level] for level, arm in arms.items()}
    return [totals[1] == totals[0]]


BINARY = TABLE.assign(y=TABLE["y"] > 6.5)
THREE_ARMS = cs.Contrast({"north": 1, "south": -0.5, "west": -0.5})
CASES = {
    "a difference": (lambda: STUDY, cs.OddsRatio, [1, 1.5], 2),
    "a ratio among the treated": (lambda: study_of(BINARY, effect="ratio", estimand="att"), cs.OddsRatio, [1.2, 2], 1),
    "no nominal weights": (lambda: STUDY, lambda d: cs.Positivity(d) & cs.EstimatingEquations(), [0.05, 0.1], 2),
    "three arms": (
        lambda: study_of(TABLE, treatment="region", covariates="age", estimand=THREE_ARMS),
        cs.RiskRatio,
        [1.1, 1.5],
        3,
    ),
    "a joint set": (
        lambda: STUDY,
        lambda gamma: cs.OddsRatio(gamma) & cs.EstimatingEquations("1") & equal_ages,
        [1.5, 2],
        2,
    ),
    "a family with a parameter": (lambda: STUDY, with_a_parameter(), [0.1, 0.5], 2),
    "a quantile of a time": (median_survival, cs.OddsRatio, [1, 1.2], 2),
    "stages": (carried_trial, lambda g: cs.OddsRatio(g).at("selection") & cs.OddsRatio(2).at("follow-up"), [1, 2], 2),
    "a panel": (panel, cs.OddsRatio, [1.1, 1.5], 2),
}


@dataclass
class Drawn:
    """What the figure held when one picture was taken. ``arms`` has each panel's dots, by their legend's label."""

    words: str
    bar: np.ndarray
    arms: list[dict[str, np.ndarray]]
    limits: list[tuple]


def drawn(figure, monkeypatch):
    taken = []

    def record(canvas, extent):
        top, *panels = canvas.axes
        (bar,) = [line for line in top.lines if line.get_linewidth() == 4]
        arms = [{line.get_label(): line.get_xydata() for line in panel.lines} for panel in panels]
        limits = [(ax.get_xlim(), ax.get_ylim()) for ax in canvas.axes]
        taken.append(Drawn(canvas.get_suptitle(), bar.get_xydata(), arms, limits))
        return b""

    monkeypatch.setattr(exploration, "_png", record)
    figure._repr_html_()
    return taken


@pytest.mark.parametrize("case", CASES)
def test_it_holds_and_draws_the_numbers_of_sweep_and_bounds(case, monkeypatch):
    make_study, family, values, n_weighted_arms = CASES[case]
    study = make_study()
    figure = study.explore(family, values, **SAME)
    assert_identical(figure.table, study.sweep(family, values, **SAME))

    pictures = drawn(figure, monkeypatch)
    assert pictures[0].limits == pictures[1].limits
    for value, picture in zip(values, pictures, strict=True):
        bounds = study.bounds(family(value))
        pd.testing.assert_frame_equal(figure.weights_at(value), bounds.weights, check_exact=True)
        assert picture.bar.tolist() == [[value, bounds.lower], [value, bounds.upper]]
        assert len(picture.arms) == n_weighted_arms
        for end in ("lower", "upper"):
            for dots, still, limits in zip(picture.arms, bounds.plot_weights(end), picture.limits[1:], strict=True):
                expected = np.vstack([points.get_offsets() for points in still.collections])
                actual = dots[f"Weights at the {end} bound"]
                assert sorted(actual.tolist()) == sorted(expected.tolist())
                _, (bottom, top) = limits
                assert bottom <= actual[:, 1].min() <= actual[:, 1].max() <= top


def test_the_slider_runs_upwards_and_says_each_row_of_the_table(monkeypatch):
    figure = STUDY.explore(cs.OddsRatio, [2, 1, 1.5, 2], **SAME, level=0.9)
    assert figure.to_frame()["value"].tolist() == [2, 1, 1.5, 2]
    rows = figure.to_frame().iloc[[1, 2, 0]]
    for row, picture in zip(rows.itertuples(), drawn(figure, monkeypatch), strict=True):
        numbers = [float(number) for number in re.findall(r"-?[\d.]+", picture.words)]
        assert numbers == pytest.approx([row.value, row.lower, row.upper, 90, row.ci_lower, row.ci_upper], abs=1e-3)


def test_it_prints_and_writes_up_as_the_sweep_does():
    figure = STUDY.explore(cs.OddsRatio, [1, 2], **SAME)
    sweep = STUDY.sweep(cs.OddsRatio, [1, 2], **SAME)
    assert str(figure) == str(sweep)
    assert figure.methods() == sweep.methods()
    assert figure.to_markdown(columns=["value", "lower"]) == sweep.to_markdown(columns=["value", "lower"])


def test_an_empty_set_is_a_stop_with_no_bounds_and_no_weights(monkeypatch):
    figure = STUDY.explore(balanced, [1, 3])
    empty, solved = drawn(figure, monkeypatch)
    assert empty.words == "At Γ = 1: the set is empty"
    assert np.isnan(empty.bar[:, 1]).all()
    assert len(empty.arms[0]["Weights at the lower bound"]) == 0
    assert len(solved.arms[0]["Weights at the lower bound"]) == TABLE["z"].sum()
    with pytest.raises(cs.ModelError, match="no weights at 1, where the status is 'infeasible'"):
        figure.weights_at(1)


def test_a_family_that_is_always_empty_has_no_panels_of_weights(monkeypatch):
    assert [picture.arms for picture in drawn(STUDY.explore(balanced, [1, 1.001]), monkeypatch)] == [[], []]


def test_an_infinite_bound_runs_to_the_edge(monkeypatch):
    study = study_of(BINARY, effect="ratio", estimand="att")
    _, wide = drawn(study.explore(lambda radius: cs.Divergence("tv", radius), [0.1, 0.9]), monkeypatch)
    _, (_, top) = wide.limits[0]
    assert wide.words.endswith("inf]")
    assert wide.bar[1, 1] == top


def test_weights_are_found_at_a_value_as_it_is_printed():
    figure = STUDY.explore(cs.OddsRatio, np.linspace(1, 2, 11))
    assert 1.7 not in figure.to_frame()["value"].tolist()
    pd.testing.assert_frame_equal(figure.weights_at(1.7), STUDY.bounds(cs.OddsRatio(1.7)).weights)
    with pytest.raises(cs.ModelError, match=r"no value 1\.75"):
        figure.weights_at(1.75)


@pytest.mark.parametrize(
    ("values", "message"), [([2], "at least two"), ([2, 2.0], "at least two"), (range(1, 102), "limit of 100")]
)
def test_values_that_make_no_slider_are_refused(values, message):
    with pytest.raises(cs.ModelError, match=message):
        STUDY.explore(cs.OddsRatio, values)


@pytest.mark.parametrize("name", ["page.png", "page", None])
def test_only_a_page_can_be_saved(name, tmp_path):
    with pytest.raises(cs.ModelError, match="must name an HTML file"):
        STUDY.explore(cs.OddsRatio, [1, 2]).save(name and tmp_path / name)


def test_figures_are_not_pooled():
    with pytest.raises(cs.ModelError, match="Exploration"):
        cs.pool([STUDY.explore(cs.OddsRatio, [1, 2])] * 2)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags = []
        self.attributes = []
        self.text = ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def test_the_page_names_no_other_file_and_keeps_labels_as_text(tmp_path):
    label = '"></title><b>Γ</b> & <img src=x> \\1 {body} $5 $6'
    pages = []
    for outcome in ("gain", label):
        study_of(TABLE, labels={"y": outcome, ("z", 1): f"with {outcome}"}).explore(balanced, [1, 3]).save(
            tmp_path / "page.html"
        )
        pages.append(Page((tmp_path / "page.html").read_text("utf-8")))
    plain, marked_up = pages
    assert marked_up.tags == plain.tags
    assert label in marked_up.text
    assert "The set is empty" in plain.text
    addresses = [value for name, value in marked_up.attributes if name in ("src", "href")]
    assert [address.partition(",")[0] for address in addresses] == ["data:image/png;base64"]
    assert "http" not in re.sub(r"base64,[^\"]*", "", plain.text)


def test_settings_for_films_lose_no_picture_and_pyplot_gains_no_figure():
    settings = {"animation.embed_limit": 1e-6, "animation.frame_format": "jpeg", "savefig.bbox": "tight"}
    with matplotlib.rc_context(settings):
        html = STUDY.explore(cs.OddsRatio, [1, 2, 3])._repr_html_()
    assert len(set(re.findall(r"data:image/png;base64,[^\"]+", html))) == 3
    assert pyplot.get_fignums() == []


def test_a_player_of_another_layout_is_an_error(monkeypatch):
    monkeypatch.setattr(slider, "_blank_player", lambda n_frames: "<video></video>")
    with pytest.raises(cs.CvxsensError, match="not laid out as cvxsens expects"):
        STUDY.explore(cs.OddsRatio, [1, 2])._repr_html_()
