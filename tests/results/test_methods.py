"""The methods paragraph, and the words and columns of a table for a paper."""

import inspect
import re
from dataclasses import dataclass

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression

import cvxsens as cs
from cvxsens.intervals.corrections.interface import Correction

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning", "ignore::cvxsens.BootstrapWarning")

TABLE = cs.datasets.nhefs().iloc[:500]
TABLE = TABLE.assign(e=0.25, w=1 + TABLE["sex"], site=np.arange(500) % 25, half=np.arange(500) % 2)
LABELS = {"wt82_71": "weight gain", "qsmk": "quitting", ("qsmk", 1): "quitters", ("qsmk", 0): "smokers", "age": "Age"}
STUDY = cs.Study(
    TABLE,
    outcome="wt82_71",
    treatment="qsmk",
    covariates="cr(age, df=3) + C(education) + np.log(wt71) + I(smokeyrs**2) + sex:race",
    missing="drop",
    labels=LABELS | {("education", 1): "primary", ("sex", True): "women"},
)
SMALL = STUDY.replace(covariates="age + sex")
TIMES = cs.datasets.simulate_survival(300, seed=0).data
TIMES = TIMES.assign(cause=TIMES["event"] * (1 + np.arange(300) % 2))
TIMED = cs.Study(TIMES, outcome="time", event="event", treatment="treated", covariates="age", statistic=cs.Risk(3))
PANEL = cs.Study(
    cs.datasets.simulate_panel(400, 3, seed=0).data,
    outcome="score",
    treatment="treated",
    covariates="unwell + lag(treated)",
    censoring="unwell",
    panel=("person", "period"),
    labels={("treated", 1): "always treated"},
)
BOX = cs.OddsRatio(2)
PYTHON = re.compile(
    r"(?!Vander)[A-Z][a-z]+[A-Z][a-z]|\b(?:study|np|cs)\.|\b(?:C|I|cr|lag|Divergence|Positivity)\(|\w=|==|>=|\*\*\d| & "
)


@cs.constraint
def capped_weight(w, arm, times):
    """No weight exceeds a multiple
    of its fitted value.

    This is not for the paper.
    """
    return [w <= times * arm.nominal]


@dataclass(frozen=True)
class NarrowerBox(cs.OddsRatio):
    """Weights can only fall."""

    def limits(self, arm):
        return super().limits(arm)[0], arm.nominal


@pytest.mark.parametrize(
    ("model", "phrases"),
    [
        (BOX, ["marginal sensitivity model (Tan, 2006", "factor of at most 2."]),
        (cs.RiskRatio(1.5), ["Basit", "probability of being in an arm by a factor of at most 1.5"]),
        (cs.QuantileBalancing(2, "age", folds=3), ["Dorn and Guo", "linear model in Age, cross-fitted in 3 folds"]),
        (cs.VarianceRatio(0.1), ["Huang and Pimentel", "at most 0.1 of"]),
        (cs.Divergence("chi2", 0.05), ["chi-squared divergence of at most 0.05"]),
        (cs.Positivity(0.05) & cs.EstimatingEquations("I(age**2)"), ["No propensity model", "in Age squared (Tang"]),
        (BOX & cs.Lipschitz(5, on="age"), ["at most 5 over", "euclidean metric on Age"]),
        (
            BOX & capped_weight(1.5),
            ["“capped weight” with times = 1.5: No weight exceeds a multiple of its fitted value."],
        ),
        (NarrowerBox(2), ["our own constraint “narrower box” with gamma = 2: Weights can only fall."]),
        (BOX & cs.RiskRatio(1.2).on(1).where("age >= 50").within("sex"), ["arm quitters where Age ≥ 50 within each"]),
    ],
)
def test_each_set_says_what_it_assumes(model, phrases):
    bounds = SMALL.bounds(model)
    paragraph = bounds.methods()
    assert all(phrase in paragraph for phrase in phrases), paragraph
    assert "not for the paper" not in paragraph
    assert ("Tan, 2006" in paragraph) == bool(re.search("OddsRatio|QuantileB", repr(model)))
    assert not PYTHON.search(paragraph + bounds.to_markdown())


@pytest.mark.parametrize(
    ("analysed", "said", "unsaid"),
    [
        (STUDY, "Age (as a spline), education, log(wt71), smokeyrs squared and sex × race", "follow-up"),
        (SMALL, "(quitters against smokers) on weight gain, from 474 observations, after dropping 26", "Horvitz"),
        (SMALL.replace(weights=cs.EntropyBalancing()), "Hainmueller", "propensity"),
        (SMALL.replace(weights=cs.StableBalancing(0.02)), "within 0.02 standard deviations", "propensity"),
        (SMALL.replace(weights=cs.Given(propensity="e")), "given weights were held fixed", "refitted"),
        (SMALL.replace(weights=cs.Propensity(LogisticRegression(), 2)), "regression, cross-fitted in 2", "Hainm"),
        (SMALL.replace(outcome_model=RandomForestRegressor(2)), "outcome model, a random forest regressor", "Horvitz"),
        (SMALL.replace(stabilized=False), "Horvitz", "Hájek"),
        (SMALL.replace(among=cs.Overlap()), "Li, Morgan", "Crump"),
        (SMALL.replace(among=("age >= 30", cs.Trimmed(0.1))), "where Age ≥ 30", "Li, Morgan"),
        (SMALL.replace(sample_weights="w", cluster="site", strata="half"), "clusters within strata (Rao", "people"),
        (SMALL.replace(statistic=cs.Quantile(0.5)), "on the median weight gain", "Hájek"),
        (SMALL.replace(treatment=None, estimand="mean"), "probabilities of response", "propensity"),
        (SMALL.replace(censoring="age"), "weights for the treatment and follow-up were refitted", "dropping"),
        (SMALL.replace(among=cs.Target({"age": 45})), "Signorovitch", "Nie"),
        (SMALL.replace(among=cs.Target(TABLE.iloc[:100])), "target population of 100 observations", "Signorovitch"),
        (TIMED, "Kaplan–Meier", "Cox"),
        (TIMED.replace(censoring="age", statistic=cs.RestrictedMean(3)), "Robins and Finkelstein", "Kaplan"),
        (
            TIMED.replace(event="cause", statistic=cs.Risk(3, 2), labels={("cause", 2): "stroke"}),
            "of stroke",
            "one minus",
        ),
        (TIMED.replace(statistic=cs.Quantile(0.2)), "Woodruff", "Aalen"),
        (PANEL, "unwell and previous treated", "resamples of observations"),
    ],
)
def test_each_study_says_what_was_run(analysed, said, unsaid):
    bounds = analysed.bounds(BOX, n_boot=2, seed=0, level=0.9)
    paragraph = bounds.methods()
    assert said in paragraph, paragraph
    assert unsaid not in paragraph
    assert "For 90% confidence intervals" in paragraph
    assert not PYTHON.search(paragraph + bounds.to_markdown() + analysed.to_markdown())


@pytest.mark.parametrize("model", [BOX, cs.QuantileBalancing(2), cs.OddsRatio(3) & cs.EstimatingEquations()])
@pytest.mark.parametrize("interval", ["auto", "percentile"])
def test_only_the_corrections_that_applied_are_described(model, interval):
    bounds = SMALL.bounds(model, n_boot=5, seed=0, interval=interval)
    for correction in Correction.__subclasses__():
        assert (correction.method in bounds.methods()) == (correction.name in bounds.corrections)


def pooled():
    studies = [SMALL.replace(data=TABLE.fillna({"wt82_71": gain})) for gain in (0, 5)]
    return cs.pool(study.sweep(cs.OddsRatio, [1, 2], n_boot=5, seed=seed) for seed, study in enumerate(studies))


RESULTS = {
    "at most Γ. We set Γ to 1, 1.5 and 2.": lambda: SMALL.sweep(cs.OddsRatio, [1, 1.5, 2], n_boot=5, seed=0),
    "within τ standard deviations": lambda: SMALL.sweep(lambda t: BOX & cs.EstimatingEquations(tolerance=t), [0, 0.1]),
    "“capped weight” with times = value": lambda: SMALL.sweep(lambda times: BOX & capped_weight(times), [1.2, 2]),
    "staying in follow-up by a factor of at most h": lambda: PANEL.contour(
        lambda g, h: cs.OddsRatio(g) & cs.OddsRatio(h).at("follow-up"), [1, 2], [1, 3]
    ),
    "“b”, with the risk-ratio sensitivity model (Γ = 2)": lambda: SMALL.compare({"a": BOX, "b": cs.RiskRatio(2)}),
    "without each of them": lambda: SMALL.leave_one_out(BOX & cs.RiskRatio(1.5).on(0) & cs.OddsRatio(3)),
    "each pair of levels": lambda: SMALL.pairwise(BOX),
    "each subgroup": lambda: SMALL.subgroups(cs.OddsRatio, "sex", [1, 2]),
    "opposite ends": lambda: SMALL.subgroups(BOX, "sex").differences(),
    "regressed on Age (as a spline)": lambda: SMALL.conditional_effects(BOX, "0 + cr(age, df=3)"),
    "time by time": lambda: TIMED.curves(cs.OddsRatio, [1, 2], values=[1, 2]),
    "first value of Γ, as the model is loosened, at which the interval reaches 0": lambda: SMALL.sensitivity_value(
        cs.OddsRatio, n_boot=20, seed=0
    ),
    "E-value (VanderWeele": lambda: TIMED.replace(effect="ratio").sensitivity_value(cs.RiskRatio),
    "cross-fitted in 2 folds. We used the marginal": lambda: SMALL.doubly_sharp([1, 2], folds=2, seed=0),
    "are Wald intervals": lambda: SMALL.doubly_sharp([1, 2], folds=2, seed=0).sensitivity_value(),
    "2 imputed tables": pooled,
}


@pytest.mark.parametrize("phrase", RESULTS)
def test_each_kind_of_result_has_a_paragraph_and_any_of_its_columns(phrase):
    result = RESULTS[phrase]()
    columns = list(result.to_frame())
    every_column = result.to_markdown(columns=columns)
    assert phrase in result.methods(), result.methods()
    assert not PYTHON.search(result.methods() + result.to_markdown() + every_column)
    table = [line for line in every_column.splitlines() if line.startswith("|")]
    assert len(table) == 2 + len(result.to_frame())
    assert {line.count(" | ") for line in table} == {len(columns) - 1}
    assert "_" not in table[0]


def test_chosen_columns_hold_the_frames_figures_in_the_order_given():
    sweep = SMALL.sweep(cs.OddsRatio, [1, 1.5], n_boot=20, seed=0, level=0.9)
    row = sweep.to_frame().iloc[1]
    settings = {"columns": ["value", "ci_upper", "lower"], "digits": 2}
    assert r"\ensuremath{\Gamma} & Upper 90\% limit & Lower bound \\" in sweep.to_latex(**settings)
    assert f"| 1.5 | {row.ci_upper:.2f} | {row.lower:.2f} |" in re.sub(" +", " ", sweep.to_markdown(**settings))
    calibration = SMALL.calibrate(cs.OddsRatio).to_markdown(columns=["term", "gamma"])
    assert "| Term | Γ needed |" in re.sub(" +", " ", calibration)
    for columns, message in [(["lowr"], "lower"), ("lower", "list of names"), ([], "empty")]:
        with pytest.raises(cs.ModelError, match=message):
            sweep.to_latex(columns=columns)


def test_a_paper_explains_its_own_headings_and_tells_its_tables_apart():
    assert "the number of resamples that gave bounds" in SMALL.sweep(cs.OddsRatio, [2], n_boot=2, seed=0).to_latex()
    results = [SMALL.bounds(BOX), SMALL.sensitivity_value(cs.OddsRatio), SMALL.calibrate()]
    assert len({result.to_markdown().splitlines()[0] for result in results}) == 3


def test_a_paragraph_sets_no_symbol_that_it_has_not_defined():
    assert "Γ" not in SMALL.sweep(cs.OddsRatio, [2]).methods()


def test_a_paper_keeps_a_caution_and_drops_its_advice_on_what_to_type():
    given = STUDY.replace(
        weights=cs.Given(propensity="e"),
        covariates="age + smokeintensity + I(qsmk_like)",
        data=TABLE.assign(qsmk_like=TABLE["qsmk"] + TABLE["half"]),
    )
    bounds = given.bounds(BOX)
    assert "study.plot_balance()" in " ".join(bounds.notes)
    assert "do not balance the covariates" in bounds.to_latex()
    assert "study." not in bounds.to_latex()


def test_levels_have_their_words_everywhere():
    assert "quitters against smokers" in SMALL.pairwise(BOX).to_markdown()
    assert "sex: women" in str(SMALL.subgroups(BOX, "sex"))
    assert "women against 0" in str(SMALL.subgroups(BOX, "sex").differences())
    assert "quitters" in SMALL.plot_propensity().get_legend().get_texts()[0].get_text()
    assert "strategy always treated" in str(PANEL)
    assert SMALL.bounds(BOX).arms.index.tolist() == [1, 0]
    with pytest.raises(cs.DataError, match="level 2 of 'qsmk'"):
        SMALL.replace(labels={("qsmk", 2): "others"})


def test_the_balance_plot_has_every_level_and_no_code():
    rows = {label.get_text() for label in STUDY.plot_balance().get_yticklabels()}
    assert {"Age", "spline of Age, part 3", "education: primary", "education = 5", "log(wt71)", "sex × race"} <= rows


def test_the_shared_options_are_in_each_signature():
    options = list(inspect.signature(cs.Study.bounds).parameters.values())[2:]
    for method in (cs.Study.sweep, cs.Study.leave_one_out, cs.Study.curves, cs.Study.sensitivity_value):
        parameters = inspect.signature(method).parameters
        assert all(parameters[option.name].default == option.default for option in options)
        assert all(option.name in method.__doc__ for option in options)
