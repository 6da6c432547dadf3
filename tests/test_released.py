"""Programs and stored files from earlier releases keep working.

`released/` holds what the first release gave: its public signatures, its numbers for `programs`, and the command
line's two files. Later releases may add to all of them. They are records, and are never regenerated.
"""

import inspect
import json
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxsens as cs
from cvxsens.cli import main

RECORDS = Path(__file__).parent / "released"
RESULTS = {"Amplification", "Arm", "Bounds", "BoundsTable", "Calibration", "SensitivityValue", "Simulation"}
COMMAND = (
    "--outcome wt82_71 --treatment qsmk --covariates sex+age+wt71 --missing drop --risk-ratio 1 1.3 --n-boot 100 "
    "--seed 5 --sensitivity-value --calibrate --binding"
)


def signature(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Every public name and member, with its parameters if users call it."""
    found = {}
    for name, thing in [(name, getattr(module, name)) for module in (cs, cs.datasets) for name in module.__all__]:
        is_class = inspect.isclass(thing)
        if is_class and issubclass(thing, Exception):
            found |= {f"{name} is a {base.__name__}": [] for base in thing.__mro__}
            continue
        found[name] = signature(thing) if callable(thing) and name not in RESULTS else []
        members = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} if is_class else ()
        for member in (member for member in members if not member.startswith("_")):
            value = getattr(thing, member, None)
            found[f"{name}.{member}"] = signature(value) if inspect.isfunction(value) else []
    return found


@dataclass(frozen=True)
class MilderInWomen(cs.Box):
    gamma: float

    def limits(self, arm):
        gamma, odds = np.where(arm.data["sex"] == 1, 1.1, self.gamma), arm.nominal - arm.offset
        return arm.offset + odds / gamma, arm.offset + odds * gamma


class MeanWeight(cs.Linear):
    def rows(self, arm):
        return cs.Rows(arm.design("wt71"), arm.target("wt71"), arm.target("wt71"))


@cs.constraint
def near_nominal(w, arm):
    return [cp.norm(w - arm.nominal) <= (0.1 if arm.side == "lower" else 0.2) * np.linalg.norm(arm.nominal)]


def programs():
    roles = {"outcome": "wt82_71", "treatment": "qsmk", "covariates": "sex + age + C(exercise) + wt71"}
    study, same = cs.Study(cs.datasets.nhefs(), **roles, missing="drop"), {"n_boot": 100, "seed": 8}
    treated = cs.Study(cs.datasets.nhefs(), **roles, missing="drop", estimand="att", weights=cs.StableBalancing(0.02))
    models = {
        "box": MilderInWomen(2),
        "rows": cs.OddsRatio(2) & MeanWeight(),
        "cone": cs.RiskRatio(2).on(1) & near_nominal,
        "quantile": cs.QuantileBalancing(1.5),
        "variance": cs.VarianceRatio(0.1),
        "divergence": cs.Divergence("kl", 0.02),
        "equations": cs.Positivity(0.02) & cs.EstimatingEquations(),
    }
    frames = {
        "odds": study.sweep(cs.OddsRatio, [1, 2], **same).to_frame(),
        "risk": study.bounds(cs.RiskRatio(1.3), **same).to_frame(),
        "value": study.sensitivity_value(cs.OddsRatio, **same).to_frame(),
        "sets": study.compare(models).to_frame(),
        "replicates": study.bounds(models["rows"], n_boot=3, seed=1).replicates,
        "duals": study.bounds(models["rows"]).duals,
        "balancing": treated.bounds(cs.OddsRatio(1.5)).arms,
        "amplify": study.amplify(1.5).to_frame(),
        "calibrate": study.calibrate().to_frame(),
        "balance": study.balance(),
    }
    return {name: frame.to_dict("list") for name, frame in frames.items()}


def run_command(folder):
    cs.datasets.nhefs().to_csv(folder / "nhefs.csv", index=False)
    outputs = [part for name in ("result.json", "result.csv") for part in ("--output", str(folder / name))]
    assert main([str(folder / "nhefs.csv"), *COMMAND.split(), *outputs]) == 0


def recorded(name):
    return json.loads((RECORDS / name).read_text(encoding="utf-8"))


def assert_keeps(now, then, path=""):
    """Keys may be added. The solver's name, the version and the notes' wording may change."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{path}/{key} is gone"
            if key not in ("solver", "cvxsens_version", "notes"):
                assert_keeps(now[key], value, f"{path}/{key}")
    elif isinstance(then, list):
        for place, pair in enumerate(zip(now, then, strict=True)):
            assert_keeps(*pair, f"{path}/{place}")
    else:
        assert now == (pytest.approx(then, rel=1e-4, abs=1e-6, nan_ok=True) if isinstance(then, float) else then), path


def test_every_released_call_still_fits():
    now = public_names()
    for name, recorded_parameters in recorded("names.json").items():
        assert name in now
        then = [parameter for parameter in recorded_parameters if parameter[0] != "same"]
        if then != recorded_parameters:  # A method's **same is spelt out as the options of bounds.
            then += now["Study.bounds"][2:]
        # A parameter that had no default may have gained one.
        required = {parameter for parameter, _, default in then if default is None}
        current = [
            [parameter, kind, None if parameter in required else default] for parameter, kind, default in now[name]
        ]
        by_place = [each for each in then if each[1].startswith("POSITIONAL")]
        assert current[: len(by_place)] == by_place, name
        assert all(each in current for each in then), name
        assert all(each in then or each[2] is not None or each[1].startswith("VAR") for each in current), name


def test_released_programs_give_their_numbers_in_their_columns():
    now, then = programs(), recorded("programs.json")
    assert_keeps(now, then)
    assert all(list(now[name])[: len(columns)] == list(columns) for name, columns in then.items())


def test_the_stored_formats_only_grow(tmp_path):
    run_command(tmp_path)
    assert_keeps(json.loads((tmp_path / "result.json").read_text(encoding="utf-8")), recorded("result.json"))
    now, then = (pd.read_csv(folder / "result.csv") for folder in (tmp_path, RECORDS))
    assert list(now)[: then.shape[1]] == list(then)
    assert_keeps(now.to_dict("list"), then.to_dict("list"))
