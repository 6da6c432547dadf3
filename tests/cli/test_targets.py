"""The flags for populations, statistics, intervals and other tables give the Python calls' answers, also in pairs."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxsens as cs

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.CvxsensWarning")

STUDY = "data.csv --outcome y --treatment z --covariates x+old"
BASIC = f"{STUDY} --odds-ratio 1.5"
FIGURES = ["lower", "upper", "ci_lower", "ci_upper", "percentile_lower", "percentile_upper"]
FIRST_COLUMNS = (
    "value lower upper ci_lower ci_upper status n_feasible n_failed solver model parameter level n_boot seed"
)


def make_table(n=160):
    rng = np.random.default_rng(1)
    x, old = rng.normal(size=n), rng.integers(0, 2, n)
    z = (rng.random(n) < 1 / (1 + np.exp(-0.8 * x))).astype(int)
    table = pd.DataFrame({"x": x, "old": old, "z": z, "y": rng.exponential(np.exp(1 + 0.3 * x + z))})
    table["died"], table["layer"], table["site"] = (
        (rng.random(n) < 0.8).astype(int),
        np.arange(n) % 4,
        np.arange(n) % 20,
    )
    table["dose"], table["home town"] = rng.choice(["a", "b", "c"], n), rng.choice(["=A1", "R&D_5%"], n)
    return table.round(6)


TABLE = make_table()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False)


def study_of(**options):
    return cs.Study(TABLE, **{"outcome": "y", "treatment": "z", "covariates": "x + old"} | options)


def assert_same(rows, *results):
    found = pd.DataFrame(rows)[FIGURES].to_numpy(float)
    assert np.isfinite(found[:, :2]).all()
    np.testing.assert_allclose(found, pd.concat([each.to_frame() for each in results])[FIGURES], rtol=1e-9)


# Each flag's arguments in Python: the study's, the run's, or the call that makes the table.
MEANINGS = {
    "--among 'old == 1 or x > 0'": {"among": "old == 1 or x > 0"},
    "--overlap": {"among": cs.Overlap()},
    "--trim 0.25": {"among": cs.Trimmed(0.25)},
    "--estimand ato": {"estimand": "ato"},
    "--estimand att": {"estimand": "att"},
    "--quantile 0.4": {"statistic": cs.Quantile(0.4)},
    "--event died --restricted-mean 3": {"event": "died", "statistic": cs.RestrictedMean(3)},
    "--event died --risk 3": {"event": "died", "statistic": cs.Risk(3)},
    "--strata layer --cluster site": {"strata": "layer", "cluster": "site"},
    "--effect ratio": {"effect": "ratio"},
    "--interval percentile": {"interval": "percentile"},
    "--by old": {"call": lambda study, run: study.subgroups(cs.OddsRatio(1.5), "old", **run)},
    "--event died --curves 1 3": {
        "event": "died",
        "call": lambda study, run: study.curves(cs.OddsRatio(1.5), [1, 3], **run),
    },
    "--policy 'x > 0' --against 0": {"estimand": cs.Policy("x > 0", against=0)},
    "--conditional x --at x -1 1": {
        "call": lambda study, run: study.conditional_effects(cs.OddsRatio(1.5), "x", {"x": [-1, 1]}, **run)
    },
    "--event died --risk 3 --censoring x": {"event": "died", "statistic": cs.Risk(3), "censoring": "x"},
    "--event layer --risk 3 --cause 1": {"event": "layer", "statistic": cs.Risk(3, cause=1)},
    "--doubly-sharp": {"call": lambda study, run: study.doubly_sharp([1.5], seed=run["seed"])},
}
REFUSED = [
    {"--overlap", "--trim"},
    {"ato", "--trim"},
    {"--quantile", "--risk"},
    {"--quantile", "--restricted-mean"},
    {"--restricted-mean", "--risk"},
    {"--curves", "--effect"},
    {"--curves", "--by"},
    *(
        {"--policy", other}
        for other in ("--estimand", "--effect", "--quantile", "--curves", "--conditional", "--doubly-sharp")
    ),
    *({"--conditional", other} for other in ("--quantile", "--effect", "--by", "--curves", "--doubly-sharp")),
    *(
        {"--doubly-sharp", other}
        for other in ("--overlap", "--trim", "ato", "--quantile", "--event", "--interval", "--by")
    ),
]


def _clashes(pair):
    """Whether they give one flag two values."""
    first, second = (dict(re.findall(r"(--estimand|--event) (\w+)", each)) for each in pair)
    return any(first[flag] != second[flag] for flag in first.keys() & second.keys())


def pairs():
    together = [(flag,) for flag in MEANINGS] + list(itertools.combinations(MEANINGS, 2))
    return [flags for flags in together if not any(map(_clashes, itertools.combinations(flags, 2)))]


@pytest.mark.parametrize("flags", pairs(), ids=" ".join)
def test_each_flag_and_each_pair_is_the_python_call_or_is_refused_by_name(run, answer, flags):
    words = set(" ".join(flags).split())
    line = f"{BASIC} {' '.join(flags)} --seed 2 {'' if '--doubly-sharp' in words else '--n-boot 4'}"
    if any(pair <= words for pair in REFUSED):
        status, out, err = run(line)
        assert (status > 0, out) == (True, "")
        assert re.fullmatch(r"cvxsens: error: .*\n", err)
        assert words & set(re.findall(r"--[a-z-]+", err))
        assert not re.search(r"\w=|\w\(|doubly_sharp", err)
        return
    options = {name: value for flag in flags for name, value in MEANINGS[flag].items()}
    if "--among" in words and words & {"--overlap", "--trim"}:
        options["among"] = tuple(MEANINGS[flag]["among"] for flag in flags)
    if "--curves" in words:
        options.setdefault("statistic", cs.Risk(3))
    call = options.pop("call", lambda study, run: study.sweep(cs.OddsRatio, [1.5], **run))
    settings = {"n_boot": 4, "seed": 2, "interval": options.pop("interval", "auto")}
    assert_same(answer(line)["bounds"], call(study_of(**options), settings))


def test_a_rule_may_be_a_probability(answer):
    expected = study_of(estimand=cs.Policy(0.3, against=0.1)).sweep(cs.OddsRatio, [1.5])
    assert_same(answer(f"{BASIC} --policy 0.3 --against .1")["bounds"], expected)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("", [None, None, "mean", None]),
        ("--n-boot 4 --trim 0.2 --quantile 0.5", ["auto", "trimmed at 0.2", "quantile", 0.5]),
        ("--estimand ato --among x>0 --event died --risk 2", [None, "overlap; x>0", "risk", 2]),
        ("--doubly-sharp --among x>0", ["wald", "x>0", "mean", None]),
    ],
)
def test_the_files_say_what_was_estimated_and_keep_their_first_columns(answer, flags, said):
    document, keys = answer(f"{BASIC} {flags}"), ["interval", "population", "statistic", "statistic_at"]
    rows = pd.read_csv("out.csv").replace(np.nan, None)
    assert [document[key] for key in keys] == rows.loc[0, keys].tolist() == said
    assert list(rows) == [*FIRST_COLUMNS.split(), "percentile_lower", "percentile_upper", "estimate", *keys]
    assert rows.loc[0, "estimate"] == pytest.approx(document["estimate"])


def test_subgroups_at_several_values_share_a_seed(answer):
    document = answer(f"{STUDY} --odds-ratio 1 2 --by old 'home town' --differences --n-boot 4 --plot p.svg")
    settings = {"by": ["old", "home town"], "n_boot": 4, "seed": document["seed"]}
    tables = [study_of().subgroups(cs.OddsRatio(gamma), **settings) for gamma in (1, 2)]
    assert_same(document["bounds"], *tables)
    assert_same(document["differences"], *(table.differences() for table in tables))
    written = pd.read_csv("out.csv")
    assert list(written)[:14] == FIRST_COLUMNS.split() and list(written)[-2:] == ["first", "second"]
    assert_same(written[written["first"].notna()], *(table.differences() for table in tables))
    assert (document["parameter"], document["by"]) == ("gamma", ["old", "home town"])
    assert [(row["value"], row["subgroup"]) for row in document["bounds"][3:5]] == [(1, [1, "R&D_5%"]), (2, [0, "=A1"])]
    assert pd.read_csv("out.csv").loc[0, "subgroup"] == "0, =A1"
    assert sum(row["n"] for row in document["bounds"]) == 2 * len(TABLE)


def test_curves_need_no_treated_level_and_default_to_the_horizon(answer):
    document = answer(f"{BASIC} --treatment dose --event died --risk 2 --curves --plot p.svg")
    study = study_of(
        treatment="dose", event="died", statistic=cs.Risk(2), estimand=cs.Contrast({"a": 1, "b": 1, "c": 1})
    )
    assert_same(document["bounds"], study.curves(cs.OddsRatio(1.5)))
    chosen = answer(f"{BASIC} --treatment dose --event died --curves 2 --contrast c=1 a=-1")
    assert [row["arm"] for row in chosen["bounds"]] == ["c", "a"]
    assert "Survival" in Path("p.svg").read_text()


def test_pairs_of_levels_take_a_population_and_a_statistic(answer):
    document = answer(f"{BASIC} --treatment dose --estimand pairwise --overlap --quantile 0.5 --effect ratio")
    options = {"treatment": "dose", "among": cs.Overlap(), "statistic": cs.Quantile(0.5), "effect": "ratio"}
    assert_same(
        document["bounds"], study_of(estimand=cs.Contrast({"a": 1, "b": -1}), **options).pairwise(cs.OddsRatio(1.5))
    )


def test_doubly_sharp_with_its_own_values_and_search(run, answer):
    line = f"{STUDY} --doubly-sharp 1 2 --folds 3 --seed 4 --level 0.9 --sensitivity-value"
    document, table = answer(line), study_of().doubly_sharp([1, 2], folds=3, seed=4, level=0.9)
    assert_same(document["bounds"], table)
    assert document["sensitivity_value"]["value"] == pytest.approx(found := table.sensitivity_value().value)
    assert f"The 90% interval reaches 0 at gamma = {found:.4g}." in run(line)[1]


def test_the_search_takes_the_interval_and_the_bracket_and_gives_e_values(answer):
    flags = "--sensitivity-value --bracket 1.01 9 --n-boot 10 --seed 0 --interval percentile"
    found = answer(f"{BASIC} --outcome died --effect ratio {flags}")["sensitivity_value"]
    expected = study_of(outcome="died", effect="ratio").sensitivity_value(
        cs.OddsRatio, bracket=(1.01, 9), n_boot=10, seed=0, interval="percentile"
    )
    assert found["value"] == pytest.approx(expected.value)
    assert [found["point_e_value"], found["e_value"]] == pytest.approx([expected.point_e_value, expected.e_value])


def test_a_query_may_name_any_column_and_the_counts_keep_to_it(run):
    status, out, _ = run(f"""{BASIC} --event died --risk 2 --among '`home town` == "=A1"' --propensity-plot p.png""")
    treated = TABLE[(TABLE["home town"] == "=A1") & (TABLE["z"] == 1)]
    assert status == 0
    assert f"{len(treated)} observations, {treated['died'].sum()} events" in out
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_single_precision_levels_are_named_as_they_print(answer):
    single = TABLE.assign(z=(TABLE["z"] + 1) / 10, h=5.6 + TABLE["old"] / 10).astype({"z": "f4", "h": "f4"})
    single.drop(columns="home town").to_stata("data.dta")
    rows = answer(BASIC.replace(".csv", ".dta") + " --treated 0.2 --by h")["bounds"]
    assert [row["subgroup"] for row in rows] == [5.6, 5.7]
    assert_same(rows, study_of().subgroups(cs.OddsRatio(1.5), "old"))


def test_markdown_and_latex_are_the_librarys(run):
    assert run(f"{BASIC} --by 'home town' --output out.md --output out.tex")[0] == 0
    table = study_of().subgroups(cs.OddsRatio(1.5), "home town")
    assert Path("out.md").read_text(encoding="utf-8") == table.to_markdown()
    assert Path("out.tex").read_text(encoding="utf-8") == table.to_latex()


def test_a_papers_file_has_every_result_and_each_note_once_without_advice(run):
    flags = "--estimating-equations 0.2 --n-boot 4 --interval percentile --sensitivity-value --calibrate --binding"
    assert run(f"{BASIC} {flags} --output out.md")[0] == 0
    text = Path("out.md").read_text(encoding="utf-8")
    assert all(words in text for words in ("| The bounds", "95th percentile", "Constraints that bind"))
    assert (text.count("--interval auto"), text.count("interval=")) == (0, 0)


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--risk 3", 2, "--risk needs --event"),
        ("--event died", 2, "--restricted-mean or --risk"),
        ("--event died --curves", 2, "--restricted-mean or --risk"),
        ("--differences", 2, "needs --by"),
        ("--folds 2", 2, "needs --doubly-sharp"),
        ("--doubly-sharp 2", 2, "once"),
        ("--doubly-sharp --risk-ratio 2", 2, "odds-ratio model alone"),
        ("--doubly-sharp --n-boot 9", 2, "no resamples"),
        ("--by old --sensitivity-value", 2, "--among"),
        ("--by old --estimand pairwise", 2, "--contrast"),
        ("--trim 0.6", 1, "--trim must be"),
        ("--quantile 50", 1, "--quantile must be"),
        ("--positivity 0.7", 1, "--positivity must be"),
        ("--event died --risk 0", 1, "--risk must be"),
        ("--event died --curves -1 2", 1, "--curves must be"),
        ("--event died --restricted-mean 1e4", 1, "past the follow-up"),
        ("--event layer --risk 2", 1, "pass --event 'layer == 1'"),
        ("--outcome x --covariates old --event died --risk 2", 1, "first row of data"),
        ("--among y>1", 1, "--among reads 'y'"),
        ("--among ol==1", 1, "Did you mean 'old'"),
        ("--by z", 1, "--by reads 'z'"),
        ("--by x", 1, "leave it out with --among"),
        ("--strata x", 1, "stratum"),
        ("--quantile 0.5 --outcome-model linear", 1, "Leave --outcome-model out"),
        ("--overlap --entropy-balancing", 1, "propensity scores"),
        ("--propensity-plot p.png --entropy-balancing", 1, "propensity scores"),
        ("--doubly-sharp --entropy-balancing", 1, "--given-propensity"),
        ("--doubly-sharp --folds 0", 1, "--folds must be"),
    ],
)
def test_a_mistake_names_its_flag(run, flags, status, words):
    found, out, err = run(f"{BASIC} {flags}")
    assert (found, out) == (status, "")
    assert words in err
    assert not re.search(r"[a-z]{3}=|[A-Z]\w+\(", err)
