"""The flags that say what drives a result and write it up, and the files that are for a paper."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvxsens as cs
from cvxsens.cli import main

TABLE = cs.datasets.nhefs().iloc[:400]
LONG = cs.datasets.simulate_panel(400, 3, outcome="event", seed=0).data.round(4)
COVARIATES = "sex + I(age**2) + C(education) + np.log(wt71)"
STUDY = f"data.csv --outcome wt82_71 --treatment qsmk --covariates '{COVARIATES}' --censoring age+wt71"
PANEL = (
    "long.csv --panel person period --outcome stop --event event --risk 3 --treatment treated --censoring unwell "
    "--covariates age+unwell+lag(treated)"
)
ENDS = ["lower", "upper", "ci_lower", "ci_upper"]
PYTHON = re.compile(
    r"(?!Vander)[A-Z][a-z]+[A-Z][a-z]|\b(?:study|np|cs)\.|\b(?:C|I|lag|Positivity|at)\(|\[T\.|\w=|==|>=|\*\*\d| & "
    r"| --[a-z]|\bflag\b|Intercept"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False)
    LONG.to_csv("long.csv", index=False)


@pytest.fixture
def run(capsys):
    """The JSON, and then the standard output and error."""

    def run(line):
        status = main(shlex.split(f"{line} --output out.json --output out.md --output out.tex"))
        out, err = capsys.readouterr()
        assert status == 0, err
        return json.loads(text_of("out.json")), " ".join(out.split()), err

    return run


@pytest.fixture(scope="module")
def smokers():
    return cs.Study(TABLE, outcome="wt82_71", treatment="qsmk", covariates=COVARIATES, censoring="age + wt71")


def text_of(path):
    return Path(path).read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "family", "stage"),
    [
        ("--odds-ratio 1 1.5", cs.OddsRatio, None),
        ("--odds-ratio 1.5", cs.OddsRatio, None),
        ("--divergence 0 0.1 --divergence-kind chi2", lambda radius: cs.Divergence("chi2", radius), None),
        (
            "--odds-ratio 1 --follow-up-gamma 1 2",
            lambda gamma: cs.OddsRatio(1) & cs.OddsRatio(gamma).at("follow-up"),
            "follow-up",
        ),
    ],
)
def test_calibrating_the_bounds_uses_the_runs_family_and_marks_the_plot(run, smokers, flags, family, stage):
    document, out, err = run(f"{STUDY} {flags} --calibrate-bounds --plot out.svg")
    expected = smokers.calibrate(family, by="column", stage=stage).to_frame()
    pd.testing.assert_frame_equal(pd.DataFrame(document["calibration"]), expected)
    assert f"Estimate without it {document['parameter']} needed" in out
    assert "Estimate without it" in text_of("out.tex")
    assert "makes up for omitting" in text_of("out.svg")
    assert "marks" not in err


def test_leaving_out_each_model_is_at_the_last_value_and_on_the_same_resamples(run, smokers):
    document, out, _ = run(f"{STUDY} --odds-ratio 1.5 2 --risk-ratio 1.3 --leave-one-out --n-boot 5")
    expected = smokers.leave_one_out(cs.OddsRatio(2) & cs.RiskRatio(1.3), n_boot=5, seed=document["seed"])
    rows = document["leave_one_out"]
    np.testing.assert_allclose(pd.DataFrame(rows)[ENDS], expected.to_frame()[ENDS])
    assert [row["without"] for row in rows] == [None, "OddsRatio(2)", "RiskRatio(1.3)"]
    assert rows[0] == document["bounds"][-1] | {"without": None}
    assert "Leaving out each model, at gamma = 2" in out
    assert "without the risk-ratio sensitivity model" in text_of("out.md")


def test_the_paragraph_of_a_sweep_is_the_librarys(run, smokers):
    document, out, _ = run(f"{STUDY} --odds-ratio 1 1.5 --n-boot 5 --seed 0 --methods")
    assert document["methods"] == smokers.sweep(cs.OddsRatio, [1, 1.5], n_boot=5, seed=0).methods()
    assert out.endswith(f"Methods {document['methods']}")
    assert text_of("out.md").startswith("**Methods**\n\nWe estimated")
    assert text_of("out.tex").startswith("\\paragraph{Methods}\nWe estimated")
    assert r"For 95\% confidence" in text_of("out.tex")


@pytest.mark.parametrize(
    ("flags", "phrases"),
    [
        (
            "--odds-ratio 1 2 --risk-ratio 3 --sensitivity-value --calibrate-bounds --leave-one-out",
            ["We set Γ to 1 and 2.", "The sensitivity value is", "bounds without that term", "without each of them"],
        ),
        # At its one value the table needs no cross-fitting, and the search does.
        ("--quantile-balancing 1 --sensitivity-value --n-boot 20 --seed 0", ["cross-fitted quantiles", "at most Γ"]),
        ("--odds-ratio 1 2 --by sex --differences", ["We set Γ to 1 and 2.", "each subgroup", "opposite ends"]),
        ("--odds-ratio 1 2 --conditional age --calibrate", ["We set Γ to 1 and 2.", "point by point", "As a guide"]),
    ],
)
def test_the_paragraph_says_each_part_of_the_run_once(run, flags, phrases):
    document, _, _ = run(f"{STUDY} {flags} --methods")
    assert {phrase: document["methods"].count(phrase) for phrase in phrases} == dict.fromkeys(phrases, 1)


def test_nothing_is_added_unless_it_is_asked_for(run):
    document, _, _ = run(f"{STUDY} --odds-ratio 2 --calibrate")
    assert not {"methods", "leave_one_out"} & set(document)
    assert list(document["calibration"][0]) == ["term", "median", "p95", "max"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (
            f"{STUDY} --odds-ratio 2 3 --estimating-equations --binding --leave-one-out --calibrate-bounds --methods",
            ["qsmk = 1", "education = 2", "age squared", "the weights' total", "Dual value"],
        ),
        (f"{STUDY} --odds-ratio 1.01 --estimating-equations", ["The set is empty", "terms at fault"]),
        (f"{STUDY} --odds-ratio 2 3 --estimating-equations --sensitivity-value", ["empty at its first values"]),
        (f"{STUDY} --positivity 0.02 --estimating-equations --binding", ["positivity"]),
        (
            f"{PANEL} --policy 'unwell == 1 or lag(treated) == 1' --against 0 --quantile-balancing 1.2 "
            "--follow-up-gamma 1.5 --binding --calibrate --leave-one-out --methods",
            ["unwell = 1 or previous treated = 1", "Stage"],
        ),
    ],
)
def test_the_files_for_a_paper_hold_no_python(run, line, words):
    run(line)
    paper = text_of("out.md")
    assert PYTHON.findall(paper.replace("\\", "")) == [], paper
    assert [phrase for phrase in words if phrase not in paper] == []


def test_curves_show_every_value_and_the_files_go_value_by_value(run):
    document, _, _ = run(f"{PANEL} --curves 1 2 --odds-ratio 1.1 1.2 --plot out.svg")
    assert "Γ = 1.1" in text_of("out.svg")
    assert "Γ = 1.2" in text_of("out.svg")
    alone = [run(f"{PANEL} --curves 1 2 --odds-ratio {gamma}")[0]["bounds"] for gamma in (1.1, 1.2)]
    assert document["bounds"] == alone[0] + alone[1]


@pytest.mark.parametrize(
    "flags", ["--by sex race --differences", "--conditional age", "--conditional age --at age 30 40 50"]
)
def test_several_values_give_the_rows_of_each_in_turn(run, flags):
    line = f"{STUDY} {flags} --n-boot 3 --seed 0 --odds-ratio"
    together, first, second = (run(f"{line} {values}")[0] for values in ("2 1.5", "2", "1.5"))
    for key in {"bounds", "differences"} & set(first):
        assert together[key] == first[key] + second[key]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--odds-ratio 2 --leave-one-out", "two or more models"),
        ("--odds-ratio 2 --risk-ratio 2 --leave-one-out --by sex", "about one effect"),
        ("--odds-ratio 2 --calibrate-bounds --estimand pairwise", "about one effect"),
        ("--doubly-sharp 2 --calibrate-bounds", "Use --calibrate"),
    ],
)
def test_what_is_refused(capsys, flags, message):
    assert main(shlex.split(f"{STUDY} {flags}")) == 2
    assert message in capsys.readouterr().err
