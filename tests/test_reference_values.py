"""Bounds on the bundled data against values computed elsewhere. Each case in the JSON file names its source."""

import json
from functools import cache
from pathlib import Path

import cvxpy as cp
import pytest

import cvxsens as cs

REFERENCE = json.loads(Path(__file__).with_name("reference_values.json").read_text())
NAMES = {"cp": cp} | {name: getattr(cs, name) for name in cs.__all__}


@cache
def study_for(data, options):
    if data == "nhefs":
        table = cs.datasets.nhefs().assign(one_to_three=lambda rows: rows["exercise"] + 1)
    else:
        table = cs.datasets.lalonde()
    return cs.Study(table, **REFERENCE["studies"][data] | eval(f"dict({options})", NAMES))


@pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")
@pytest.mark.parametrize("case", REFERENCE["cases"], ids="{data} {options} {model}".format_map)
def test_bounds_match_the_reference(case):
    study, model = study_for(case["data"], case["options"]), eval(case["model"], NAMES)
    if case["bounds"] is None:
        with pytest.raises(cs.InfeasibleError):
            study.bounds(model)
    else:
        bounds = study.bounds(model)
        assert [bounds.lower, bounds.upper] == pytest.approx(case["bounds"], abs=case["tolerance"]), case["source"]
