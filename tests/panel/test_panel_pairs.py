"""A panel with each other feature: it gives the answer that another route gives, or is refused with its reason."""

import pickle

import plain
import pytest
from panel_pairs import COHORT, DESIGNS, LOSSY, RISK, Design, ends, text_of
from plain_panel import TREATMENT_TERMS

import cvxsens as cs

BOX = cs.OddsRatio(1.5)
NO_POPULATION = "define no population"
NO_PROBABILITY = "needs each row's probability"
FIRST_ROWS = "reads their first rows, where .* is the same for everyone"

REFUSED_STUDIES = {
    "att": ({"estimand": "att"}, NO_POPULATION),
    "atc": ({"estimand": "atc"}, NO_POPULATION),
    "ato": ({"estimand": "ato"}, NO_POPULATION),
    "mean": ({"estimand": "mean", "treatment": None}, NO_POPULATION),
    "Overlap": ({"among": cs.Overlap()}, NO_POPULATION),
    "Trimmed": ({"among": cs.Trimmed(0.1)}, NO_POPULATION),
    "entropy balancing": ({"weights": cs.EntropyBalancing()}, NO_PROBABILITY),
    "stable balancing": ({"weights": cs.StableBalancing()}, NO_PROBABILITY),
    "given weights": ({"weights": cs.Given(weights="survey")}, NO_PROBABILITY),
    "an outcome model": ({"outcome_model": "linear"}, "chain of outcome models"),
    "a quantile of a time": ({"statistic": cs.Quantile(0.2)}, "read the time from the curves"),
    "a stochastic rule": ({"estimand": cs.Policy(0.3)}, "either follows a rule or does not"),
    "a varying contrast": ({"estimand": cs.Contrast({1: "x", 0: -1})}, "coefficients must be numbers"),
    "two spellings of a rule": ({"estimand": cs.Policy("v == 1", against="v > 0")}, "two rules are the same"),
    "own treatment in covariates": ({"covariates": "x + a"}, r"only its earlier values, as lag\(a\)"),
    "own outcome in covariates": ({"covariates": "x + stop"}, r"only its earlier values, as lag\(stop\)"),
    "own treatment in a rule": ({"estimand": cs.Policy("a == 1")}, "only its earlier values, with lag"),
    "own event in censoring": ({"censoring": "event"}, "censoring reads 'event'"),
    "among the treated": ({"among": "a == 1"}, "among reads 'a', which is the treatment"),
    "among early periods": ({"among": "t < 2"}, FIRST_ROWS + ".*drop the later rows"),
    "among by an earlier value": ({"among": "lag(a) == 0"}, FIRST_ROWS),
    "a target on the history": ({"among": cs.Target(LOSSY.query("t == 0"))}, r"cannot read lag\(a\).*baseline"),
    "changing survey weights": ({"sample_weights": "chance"}, "changes from row to row.*first row"),
    "changing clusters": ({"cluster": "high"}, "changes from row to row"),
    "changing strata": ({"strata": "high"}, "changes from row to row"),
    "one name": ({"panel": "id"}, "two columns, the person and the time"),
    "lag with no panel": ({"panel": None}, "needs panel="),
    "a lag of no periods": ({"covariates": "lag(a, 0)"}, "whole number k of at least 1"),
    "a horizon past the table": ({"statistic": cs.Risk(5)}, "Choose an earlier horizon"),
}


@pytest.mark.parametrize("name", REFUSED_STUDIES)
def test_a_study_is_refused_with_its_reason(name):
    changes, reason = REFUSED_STUDIES[name]
    with pytest.raises((cs.ModelError, cs.DataError), match=reason):
        RISK.study(**changes).bounds(BOX)


NOT_CONVEX = r"not convex in the products.*at\('overall'\)"
REFUSED_ANALYSES = {
    "doubly_sharp": (lambda study: study.doubly_sharp([1.5]), "one in each period.*QuantileBalancing"),
    "amplify": (lambda study: study.amplify(1.5), "Use calibrate"),
    "a curve past the horizon": (lambda study: study.curves(BOX, [3.5]), "past the study's horizon"),
    "subgroups of periods": (lambda study: study.subgroups(BOX, "t"), FIRST_ROWS),
    "subgroups of the treated": (lambda study: study.subgroups(BOX, "a"), "which is the treatment"),
    "effects by an earlier value": (lambda study: study.conditional_effects(BOX, "lag(x)"), FIRST_ROWS),
    "the product in one period": (lambda study: study.bounds(BOX.at("overall").where("t < 1")), FIRST_ROWS),
    "a ball in each period": (lambda study: study.bounds(cs.VarianceRatio(0.1)), NOT_CONVEX),
    "a divergence in each period": (lambda study: study.bounds(cs.Divergence("kl", 0.1)), NOT_CONVEX),
    "smoothness in each period": (lambda study: study.bounds(BOX & cs.Lipschitz(1)), NOT_CONVEX),
    "balancing the own treatment": (lambda study: study.bounds(BOX & cs.EstimatingEquations("a")), r"lag\(a\)"),
    "selection with no target": (lambda study: study.bounds(BOX.at("selection")), "no such stage"),
    "the balance of no period": (lambda study: study.plot_balance(period=7), "no period 7"),
}


@pytest.mark.parametrize("name", REFUSED_ANALYSES)
def test_an_analysis_is_refused_with_its_reason(name):
    analysis, reason = REFUSED_ANALYSES[name]
    with pytest.raises((cs.ModelError, cs.DataError), match=reason):
        analysis(RISK.study())


def test_follow_up_cannot_be_doubted_where_no_one_is_lost():
    with pytest.raises(cs.ModelError, match="No one in the panel is lost"):
        DESIGNS["final outcome"].study().bounds(BOX.at("follow-up"))


def test_a_period_with_no_set_is_unbounded():
    with pytest.raises(cs.UnboundedError):
        COHORT.study().bounds(BOX.where("t > 0"))


def test_a_strategy_that_no_one_follows_to_the_end_is_refused():
    table = LOSSY.assign(a=LOSSY["a"].mask(LOSSY["t"] == 2, 1))
    with pytest.raises(cs.DataError, match=r"strategy a = 0.*more people follow"):
        COHORT.study(table=table).bounds(BOX)


def test_subgroups_and_conditional_effects_read_the_first_row():
    study = COHORT.study()
    expected = ends(COHORT.study(among="x > 0").bounds(BOX))
    assert ends(study.subgroups(BOX, "high").to_frame().iloc[1]) == pytest.approx(expected)
    assert ends(study.conditional_effects(BOX, "high", at={"high": [1]}).to_frame().iloc[0]) == pytest.approx(expected)


def test_pairwise_compares_strategies():
    design = DESIGNS["three levels"]
    frame = design.study().pairwise(BOX, pairs=[(2, 1)]).to_frame()
    assert ends(frame.iloc[0]) == pytest.approx(ends(design.but(rules={2: 1.0, 1: -1.0}).study().bounds(BOX)))
    with pytest.raises(cs.ModelError, match=r"only one\. Give its Policy a second rule"):
        DESIGNS["one rule"].study().pairwise(BOX)


def test_a_rule_may_choose_among_three_levels():
    design = DESIGNS["three levels"].but(rules={"2 * (x > 0)": 1.0})
    assert design.study().estimate == pytest.approx(design.estimate())


def test_ordered_levels_may_have_a_continuation_ratio():
    design = DESIGNS["three levels"]
    scores = design.study(weights=cs.ContinuationRatio([0, 1, 2])).propensity
    rows = design.rows()
    terms = plain.with_constant(rows, TREATMENT_TERMS)
    expected = plain.continuation_scores(terms, rows["a"].to_numpy(), rows["mass"].to_numpy(), [0, 1, 2])
    assert scores.to_numpy() == pytest.approx(expected, abs=1e-6)


def test_sweeps_and_searches_agree_with_single_bounds():
    study = COHORT.study()
    swept = study.sweep(cs.OddsRatio, [1, 1.5], n_boot=5, seed=0).to_frame()
    assert ends(swept.iloc[0]) == pytest.approx([study.estimate] * 2)
    assert swept["ci_upper"][1] == pytest.approx(study.bounds(BOX, n_boot=5, seed=0).ci_upper)
    gamma = study.sensitivity_value(cs.OddsRatio).value
    assert study.bounds(cs.OddsRatio(gamma)).upper == pytest.approx(0, abs=1e-4)


def test_the_cvxpy_problem_has_the_arms_bound():
    study = COHORT.study()
    assert study.problem(BOX, 1, "upper").solve() == pytest.approx(study.bounds(BOX).arms.loc[1, "upper"], abs=1e-5)


def test_each_arm_may_have_its_own_gamma():
    study = RISK.study()
    arms = study.bounds(BOX.on(1) & cs.OddsRatio(1).on(0)).arms
    assert ends(arms.loc[1]) == pytest.approx(ends(study.bounds(BOX).arms.loc[1]))
    assert arms.loc[0, "lower"] == pytest.approx(arms.loc[0, "upper"])


def test_a_pickled_study_gives_the_same_interval():
    study = DESIGNS["dynamic rule"].study(strata="region", cluster="site")
    expected = study.bounds(BOX, n_boot=5, seed=0)
    assert pickle.loads(pickle.dumps(study)).bounds(BOX, n_boot=5, seed=0).ci_lower == expected.ci_lower


def test_titles_speak_of_strategies_and_periods():
    assert "where x > -1 in the first period" in text_of(DESIGNS["among"].study())
    assert "under each strategy for a" in text_of(RISK.study().curves(BOX, [1]))
    assert "under one strategy for a" in text_of(DESIGNS["one rule"].study().curves(BOX, [1]))
    assert "in the rows of all periods" in Design(LOSSY).study().plot_propensity().get_xlabel().replace("\n", " ")
