"""The command line gives the library's answers, and treats the user's files and mistakes with care."""

import csv
import io
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxsens as cs
from cvxsens.cli import main
from cvxsens.cli.flags import build_parser, parse

STUDY = "data.csv --outcome y --treatment z --covariates 'x + u'"
BASIC = f"{STUDY} --odds-ratio 1 2"
ENDS = ["lower", "upper", "ci_lower", "ci_upper"]
MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    rng, n = np.random.default_rng(0), 120
    x, u = rng.normal(size=(2, n))
    z = (rng.random(n) < 1 / (1 + np.exp(-0.5 * x))).astype(int)
    y = x + 1.5 * z + rng.normal(size=n)
    frame = pd.DataFrame({"x": x, "u": u, "z": z, "y": y, "ill": (y > 0.5).astype(int), "gaps": np.where(z, y, np.nan)})
    frame["arm"], frame["dose"] = np.where(z, "drug", "None"), rng.choice(["low", "mid", "high"], n)
    frame["count"], frame["site"], frame["score"] = rng.integers(1, 4, n), np.arange(n) % 30, rng.uniform(0.3, 0.7, n)
    frame["holes"] = frame["u"].mask(frame.index < 3)
    monkeypatch.chdir(tmp_path)
    frame.to_csv("data.csv", index=False)
    return frame


@pytest.fixture
def answer(run):
    def answer(line):
        status, _, err = run(f"{line} --output out.json")
        assert status == 0, err
        return json.loads(Path("out.json").read_text(), parse_constant=pytest.fail)

    return answer


def study_of(table, **options):
    return cs.Study(table, **{"outcome": "y", "treatment": "z", "covariates": "x + u"} | options)


def assert_same(document, result):
    found = pd.DataFrame(document["bounds"])[ENDS].to_numpy(float)
    assert np.isfinite(found[:, :2]).all()
    np.testing.assert_allclose(found, result.to_frame()[ENDS], rtol=1e-9)


def test_the_bundled_example(run, study):
    status, out, err = run("--n-boot 2 --output out.csv")
    rows = pd.read_csv("out.csv", index_col="value")
    expected = study.bounds(cs.OddsRatio(1.5), n_boot=2, seed=0).to_frame().loc[0, ENDS]
    assert (status, err) == (0, "")
    assert rows.loc["Odds ratio", ENDS].tolist() == pytest.approx(expected.tolist())
    assert rows[ENDS].notna().all().all()
    for model in ("EstimatingEquations", "Positivity", "OddsRatio", "RiskRatio", "Lipschitz", "QuantileBalancing"):
        assert rows["model"].str.contains(model).any()
    assert all(text in out for text in ("[1.01, 6.00]", "95% interval", "Hernán and Robins", "1,566 used"))


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("--odds-ratio 2", cs.OddsRatio(2)),
        ("--risk-ratio 2", cs.RiskRatio(2)),
        ("--quantile-balancing 2", cs.QuantileBalancing(2)),
        ("--variance-ratio 0.1", cs.VarianceRatio(0.1)),
        ("--divergence 0.1", cs.Divergence("kl", 0.1)),
        ("--divergence 0.1 --divergence-kind tv", cs.Divergence("tv", 0.1)),
        ("--estimating-equations --positivity 0.05", cs.Positivity(0.05) & cs.EstimatingEquations()),
        ("--odds-ratio 2 --lipschitz 0.2 --lipschitz-on y", cs.OddsRatio(2) & cs.Lipschitz(0.2, on="y")),
        (
            "--odds-ratio 2 --estimating-equations 0.01 --equation-terms x --equation-target nominal",
            cs.OddsRatio(2) & cs.EstimatingEquations("x", tolerance=0.01, target="nominal"),
        ),
    ],
)
def test_each_model(answer, table, flags, model):
    assert_same(answer(f"{STUDY} {flags}"), study_of(table).bounds(model))


@pytest.mark.filterwarnings("ignore:.*negative odds")
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--estimand att", {"estimand": "att"}),
        ("--estimand ATC", {"estimand": "atc"}),
        ("--treatment arm --treated drug", {}),
        ("--treated 0", {"treated": 0}),
        ("--outcome np.exp(y) --effect ratio", {"outcome": "np.exp(y)", "effect": "ratio"}),
        ("--outcome ill --effect odds-ratio", {"outcome": "ill", "effect": "odds_ratio"}),
        ("--outcome-model linear", {"outcome_model": "linear"}),
        ("--unstabilised", {"stabilized": False}),
        ("--sample-weights count --cluster site", {"sample_weights": "count", "cluster": "site"}),
        ("--covariates holes --missing drop", {"covariates": "holes", "missing": "drop"}),
        ("--stable-balancing", {"weights": cs.StableBalancing()}),
        ("--stable-balancing 0", {"weights": cs.StableBalancing(0)}),
        ("--entropy-balancing", {"weights": cs.EntropyBalancing()}),
        ("--given-propensity score", {"weights": cs.Given(propensity="score")}),
        ("--given-weights count", {"weights": cs.Given(weights="count")}),
        (
            "--treatment dose --contrast high=1 low=-1 --continuation-ratio low mid high",
            {
                "treatment": "dose",
                "estimand": cs.Contrast({"high": 1, "low": -1}),
                "weights": cs.ContinuationRatio(["low", "mid", "high"]),
            },
        ),
    ],
)
def test_each_option_of_the_study(answer, table, flags, options):
    expected = study_of(table, **options).sweep(cs.OddsRatio, [1, 2], n_boot=8, seed=3, level=0.8)
    assert_same(answer(f"{BASIC} {flags} --n-boot 8 --seed 3 --level 0.8"), expected)


@pytest.mark.parametrize("estimand", ["mean", "nonrespondent_mean"])
def test_missing_outcomes(answer, table, estimand):
    expected = study_of(table, outcome="gaps", treatment=None, estimand=estimand).bounds(cs.OddsRatio(2))
    assert_same(answer(f"data.csv --outcome gaps --covariates x+u --estimand {estimand} --odds-ratio 2"), expected)


def test_pairwise(answer, table):
    study = study_of(table, treatment="dose", estimand=cs.Contrast({"low": 1, "mid": -1}))
    document = answer(f"{BASIC} --treatment dose --estimand pairwise")
    assert_same(document, study.pairwise(cs.OddsRatio, [1, 2]))
    assert len({(row["first"], row["second"]) for row in document["bounds"]}) == 3


def test_the_model_with_several_values_is_swept_on_the_named_solver(answer, table):
    document = answer(f"{STUDY} --odds-ratio 3 --risk-ratio 1.1 1.2 --solver scs")
    assert_same(document, study_of(table).sweep(lambda g: cs.OddsRatio(3) & cs.RiskRatio(g), [1.1, 1.2], solver="SCS"))
    assert document["bounds"][0]["solver"] == "SCS"


def test_column_names_are_never_evaluated(answer, table):
    code = "open('ran','w')"
    table.rename(columns={"x": code, "u": "body mass", "y": "re-78"}).to_csv("odd.csv", index=False)
    line = f'odd.csv --outcome re-78 --treatment z --covariate-columns "{code}" "body mass" --odds-ratio 2'
    assert_same(answer(line), study_of(table).bounds(cs.OddsRatio(2)))
    assert not Path("ran").exists()


def test_the_reader_is_told_which_columns_matter(run, table):
    table.assign(unused=["1,5", "2.5"] * 60).to_csv("mixed.csv", index=False, sep=";")
    line = BASIC.replace("data.csv", "mixed.csv")
    assert run(line) == run(BASIC)
    assert "line 2" in run(f"""{line} --covariates "x + Q('unused')" """)[2]


def test_the_readers_warnings_are_plain_lines(run, table):
    table.assign(town=["Zürich", "Genève"] * 60).to_csv("old.csv", index=False, encoding="cp1252")
    line = f"{BASIC.replace('data.csv', 'old.csv')} --covariates town"
    status, _, err = run(line)
    assert status == 0
    assert re.fullmatch(r"cvxsens: warning: .*--encoding.*\n", err)
    assert run(f"{line} --encoding cp1252")[2] == ""


def test_a_warning_that_is_a_note_appears_once(run, table):
    table.assign(score=np.where(table.index == 0, 0.0001, 0.5)).to_csv("data.csv", index=False)
    status, out, err = run(f"{BASIC} --given-propensity score --binding --sensitivity-value")
    assert (status, out.count("Poor overlap"), err) == (0, 1, "")


def test_the_further_results_and_their_plots(run, table):
    extras = "--sensitivity-value --null 0.1 --calibrate --binding --plot p.svg --worst-case-plot w.png"
    status, out, _ = run(f"{BASIC} --n-boot 20 {extras} --output out.json")
    document, study = json.loads(Path("out.json").read_text()), study_of(table)
    found = study.sensitivity_value(cs.OddsRatio, null=0.1, n_boot=20, seed=document["seed"])
    assert (status, document["format_version"]) == (0, 1)
    assert document["estimand"] == "Average effect of z (1 against 0) on y"
    assert document["sensitivity_value"]["value"] == pytest.approx(found.value)
    assert f"interval reaches 0.1 at gamma = {found.value:.4g}" in out
    pd.testing.assert_frame_equal(pd.DataFrame(document["calibration"]), study.calibrate(by="column").to_frame())
    pd.testing.assert_frame_equal(pd.DataFrame(document["binding"]), study.bounds(cs.OddsRatio(2)).binding())
    assert "factor on the fitted odds" in Path("p.svg").read_text()
    assert Path("w.png").read_bytes().startswith(b"\x89PNG")


def test_json_has_no_nan_or_infinity(answer):
    document = answer(f"{BASIC} --sensitivity-value --null 1000")
    assert document["sensitivity_value"]["value"] == "Infinity"
    assert document["bounds"][0]["ci_lower"] is None


def test_an_empty_set_is_an_answer_with_a_remedy(answer):
    document = answer(f"{STUDY} --odds-ratio 1.1 --estimating-equations --equation-terms 'I(x**2) + I(u**2) + score'")
    assert document["bounds"][0]["status"] == "infeasible"
    assert "--estimating-equations 0." in document["notes"][-1]


def test_csv_keeps_text_as_text_and_numbers_as_numbers(run, table):
    table["dose"] = table["dose"].map({"low": "=1+1", "mid": "1-2", "high": "élevé"})
    table.to_csv("data.csv", index=False)
    assert run(f"{STUDY} --treatment dose --estimand pairwise --odds-ratio 3 --output out.csv")[0] == 0
    rows = list(csv.DictReader(Path("out.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert {row[level] for row in rows for level in ("first", "second")} == {"'=1+1", "'1-2", "élevé"}
    assert all(float(row["lower"]) < 0 and row["ci_lower"] == "" for row in rows)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("--outcome y", 2, "needs a FILE"),
        ("data.csv", 2, "--outcome"),
        ("data.csv --outcome y", 2, "--treatment"),
        (STUDY, 2, "at least one model"),
        (f"{BASIC} --nboot 5", 2, "--n-boot"),
        (f"{BASIC} --covariates x + u", 2, "quotes"),
        (f"{BASIC} --risk-ratio 1,5", 2, "decimal point"),
        (f"{BASIC} --risk-ratio 1 2", 2, "Only one model"),
        (f"{BASIC} --margin 1", 2, "needs --sensitivity-value"),
        (f"{BASIC} --contrast high", 2, "high=1"),
        (f"{BASIC} --contrast 1=1 1=-1", 2, "twice"),
        (f"{BASIC} --estimand pairwise --binding", 2, "--contrast"),
        (f"{BASIC} --entropy-balancing --stable-balancing", 2, "not allowed"),
        (f"{BASIC} --output out.xls", 2, ".csv or .json or .md or .tex"),
        (f"{BASIC} --output ./data.csv", 2, "the input file"),
        (f"{BASIC} --plot a.png --worst-case-plot a.png", 2, "already written"),
        (BASIC.replace("data.csv", "absent.csv"), 1, "no such file"),
        (f"{BASIC} --covariates holes", 1, "--missing drop"),
        (f"{BASIC} --treatment arm", 1, "with --treated."),
        (f"{BASIC} --treatment dose", 1, "--contrast level=1 reference=-1"),
        (f"{BASIC} --treatment doze --estimand pairwise", 1, "Did you mean 'dose'"),
        (f"{BASIC} --estimand mean", 1, "--estimand mean"),
        (f"{BASIC} --effect odds_ratio", 1, "--effect odds_ratio"),
        (f"{BASIC} --level 95", 1, "--level must"),
        (f"{BASIC} --n-jobs 0", 1, "--n-jobs cannot"),
        (f"{BASIC} --solver clarabell", 1, "CLARABEL"),
        (f"{STUDY} --odds-ratio 0.5", 1, "logarithm"),
        (f"{STUDY} --lipschitz 1 --lipschitz-on x --unstabilized", 1, "--odds-ratio 2"),
        (f"{STUDY} --variance-ratio 0.1 --solver highs", 1, "leave out --solver"),
    ],
)
def test_a_mistake_is_one_line(run, line, status, words):
    found, out, err = run(line)
    assert (found, out) == (status, "")
    assert re.fullmatch(r"cvxsens: error: .*\n", err)
    assert words in err


def test_paths_are_checked_before_the_run(run, monkeypatch):
    monkeypatch.setattr(cs.Study, "sweep", lambda *_, **__: pytest.fail("The run began."))
    os.link("data.csv", "link.csv")
    os.mkdir("folder.png")
    assert "the input file" in run(f"{BASIC} --output link.csv")[2]
    assert "no folder" in run(f"{BASIC} --output absent/out.csv")[2]
    assert "not an ordinary file" in run(f"{BASIC} --plot folder.png")[2]


@pytest.mark.parametrize(
    ("owner", "name", "error", "status"),
    [
        (cs.Study, "sweep", KeyboardInterrupt(), 130),
        (cs.BoundsTable, "plot", MemoryError(), 1),
        (os, "fsync", OSError(28, "No space left on device"), 1),
    ],
)
def test_a_failed_run_leaves_files_as_they_were(run, monkeypatch, owner, name, error, status):
    def fail(*_, **__):
        raise error

    for path in ("out.csv", "out.svg"):
        Path(path).write_text("old")
    monkeypatch.setattr(owner, name, fail)
    assert run(f"{BASIC} --output out.csv --plot out.svg")[0] == status
    assert [Path(path).read_text() for path in ("out.csv", "out.svg")] == ["old", "old"]
    assert sorted(os.listdir()) == ["data.csv", "out.csv", "out.svg"]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_replacing_a_file_keeps_its_link_and_mode(run):
    Path("private.csv").touch(0o600)
    os.symlink("private.csv", "out.csv")
    assert run(f"{BASIC} --output out.csv")[0] == 0
    assert Path("out.csv").is_symlink()
    assert (len(pd.read_csv("private.csv")), os.stat("private.csv").st_mode & 0o777) == (2, 0o600)


def test_an_ascii_terminal(table, monkeypatch):
    table.rename(columns={"y": "体重"}).to_csv("data.csv", index=False)
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(shlex.split(f"{BASIC} --outcome 体重 --contrast 1=1 0=-2")) == 0
    assert rb"\u4f53\u91cd over all observations: +1 x (z = 1)" in stream.buffer.getvalue()


@pytest.mark.parametrize("typed", ["e\u0301te\u0301", "été".encode().decode("ascii", "surrogateescape")], ids=ascii)
def test_accents_as_other_keyboards_and_locales_pass_them(answer, table, typed):
    table.assign(été=table["x"], arm=table["arm"].replace("drug", "été")).to_csv("data.csv", index=False)
    document = answer(f"{BASIC} --treatment arm --treated {typed} --covariates {typed}+u")
    assert_same(document, study_of(table).sweep(cs.OddsRatio, [1, 2]))


def test_rows_are_counted_from_one(run, table):
    table.assign(x=table["x"].mask(table.index == 0, np.inf)).to_csv("data.csv", index=False)
    assert "first row of data: 1)" in run(BASIC)[2]


def test_a_closed_pipe_is_quiet_and_the_files_are_written():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "cvxsens", *shlex.split(BASIC), "--output", "out.csv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, timeout=120)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert len(pd.read_csv("out.csv")) == 2


def test_version(run):
    assert run("--version") == (0, f"cvxsens {cs.__version__}\n", "")


def test_the_examples_in_the_help_and_the_manual_are_valid(run):
    text = run("--help")[1] + MANUAL.read_text(encoding="utf-8")
    lines = re.findall(r"^ *cvxsens (\w+\.\w+ .*)", text.replace("\\\n", ""), re.MULTILINE)
    assert len(lines) >= 5
    assert all(parse(shlex.split(line)).outcome for line in lines)


def test_the_manual_names_every_flag_and_no_other():
    flags = set(re.findall(r"^  (?:-h, )?(--[a-z-]+)", build_parser().format_help(), re.MULTILINE))
    assert set(re.findall(r"--[a-z][a-z-]+", MANUAL.read_text(encoding="utf-8"))) == flags | {"--unstabilised"}


@pytest.mark.parametrize(
    "flags",
    [
        "--covariates 'x + bs(u, df=4) + C(dose, Treatment)' --sample-weights count --cluster site --by ill",
        """--covariates 'np.exp(x) + Q("body mass")' --among 'dose in ["low", "mid"] and `body mass` > -1' """,
        "--covariate-columns x 'body mass' --estimating-equations 0.2 --equation-terms u",
        "--covariates x --lipschitz 1 --lipschitz-on u",
        "--covariates x --conditional u --at u 0 1 --strata dose",
        "--given-propensity score --policy 'x > 0' --against 'u.astype(int) > 0'",
        "--covariates x --outcome count --event 'ill == 1' --risk 2 --censoring u",
        "--covariates x --outcome 'body mass' --treatment arm --policy drug",
    ],
)
def test_a_header_in_other_capitals(table, answer, flags):
    table = table.assign(**{"body mass": table["u"]})
    table.to_csv("data.csv", index=False)
    # None of these columns is meant by the words of a formula that look like them.
    decoys = dict.fromkeys(["np", "df", "treatment", "in", "low", "int", "drug"], 1)
    table.assign(**decoys).rename(columns=str.upper).to_csv("upper.csv", index=False)
    line = f"--outcome y --treatment z --odds-ratio 2 {flags}"
    found, expected = (pd.DataFrame(answer(f"{file} {line}")["bounds"]) for file in ("upper.csv", "data.csv"))
    np.testing.assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]], equal_nan=False)


def test_columns_that_differ_only_in_capitals(table, run, answer):
    table.assign(Age=table["x"], AGE=table["u"]).to_csv("data.csv", index=False)
    assert_same(answer(f"{BASIC} --covariates AGE"), study_of(table, covariates="u").sweep(cs.OddsRatio, [1, 2]))
    assert "'age' could be any of the columns 'Age', 'AGE'" in run(f"{BASIC} --covariates age")[2]
    assert "outcome" in run(f"{BASIC} --covariates 'x + Y'")[2]


@pytest.mark.parametrize(
    "flags",
    [
        "--treatment town",
        "--treatment town --estimand pairwise --continuation-ratio north south",
        "--covariates 'C(town)' --entropy-balancing",
        "--covariates 'C(town)' --outcome-model linear",
        "--by town",
        "--conditional 'C(town)'",
    ],
)
def test_levels_that_differ_only_in_capitals_are_named_as_the_cause(table, run, flags):
    table["town"] = np.resize(["north", "south"], len(table))
    table.loc[table["z"].idxmax(), "town"] = "North"
    table.to_csv("data.csv", index=False)
    status, _, err = run(f"{BASIC} {flags}")
    assert status == 1
    assert re.search("'town' has both '[Nn]orth' and '[Nn]orth'", err)
