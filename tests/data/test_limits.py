"""Input past a stated limit is refused before the memory is taken: every refusal here runs under a cap of 2 GB."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from small_study import ends_of, same, simulate, study_of

import cvxsens as cs
from cvxsens.data import limits

CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30, 2 * 2**30))

import numpy as np
from small_study import simulate, study_of
import cvxsens as cs
from cvxsens.data.limits import *

def table(n):
    return simulate(n).assign(id=np.arange(n), name=lambda t: "p" + t["id"].astype(str), site=np.arange(n) % 900)

big, box = table(100_000), cs.OddsRatio(2)
names = [f"v{i}" for i in range(MOST_COLUMNS + 1)]
wide = simulate(50).join(simulate(50)[["score"] * len(names)].set_axis(names, axis=1))

def outcome(code):
    try:
        eval(code)
    except Exception as error:
        return isinstance(error, cs.CvxsensError), f"{type(error).__name__}: {error}"
    return False, "It was accepted."

print(json.dumps({code: outcome(code) for code in json.load(sys.stdin)}))
"""

COLUMNS, CELLS = f"{limits.MOST_COLUMNS:,} columns", f"{limits.MOST_CELLS:,} cells"
LIPSCHITZ = f"at most {limits.MOST_LIPSCHITZ_OBSERVATIONS:,} observations"
REFUSALS = {
    "study_of(big, covariates='C(id)')": COLUMNS,
    "study_of(big, covariates=['name'])": COLUMNS,
    "study_of(big, covariates='C(site):C(age)')": COLUMNS,
    "study_of(big, covariates='C(site) * score')": COLUMNS,
    "study_of(big, covariates='bs(score, df=5000)')": COLUMNS,
    "study_of(big, covariates='te(cr(score, df=70), cr(age, df=50))')": COLUMNS,
    "study_of(big, covariates='C(age, levels=range(100_000))')": COLUMNS,
    "study_of(table(MOST_CELLS // 900 + 1), covariates='C(site)')": CELLS,
    "study_of(wide, covariates=names)": COLUMNS,
    "study_of(wide, covariates='*'.join(names[:40]))": COLUMNS,
    "study_of(wide, covariates='(' + '+'.join(names[:100]) + ')**9')": COLUMNS,
    "cs.polynomial(names[:30], 30, interactions=True)": COLUMNS,
    "cs.polynomial('age', 10**9)": COLUMNS,
    "study_of(big).bounds(box & cs.EstimatingEquations('C(id)'))": COLUMNS,
    "study_of(big).bounds(cs.QuantileBalancing(2, 'C(id)'))": COLUMNS,
    "study_of(big).bounds(box & cs.Lipschitz(1))": LIPSCHITZ,
    "study_of(big).bounds(box & cs.Lipschitz(1), solver='SCS')": LIPSCHITZ,
    "study_of(big).sensitivity_value(lambda gamma: cs.OddsRatio(gamma) & cs.Lipschitz(1))": LIPSCHITZ,
    "study_of(table(30_000)).problem(box & cs.Lipschitz(1), 1, 'upper')": f"{limits.MOST_ALL_PAIRS_OBSERVATIONS:,}",
    "study_of(big, treatment='id')": f"{limits.MOST_LEVELS} levels",
    "study_of(big).bounds(box, n_boot=MOST_RESAMPLES + 1)": f"{limits.MOST_RESAMPLES:,}",
}


@pytest.fixture(scope="module")
def outcomes():
    if sys.platform != "linux":
        pytest.skip("Only Linux enforces a cap on address space.")
    # Each thread of a numerical library reserves address space, which would count against the cap.
    one_thread = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
    finished = subprocess.run(
        [sys.executable, "-c", CAPPED],
        input=json.dumps(list(REFUSALS)),
        cwd=Path(__file__).parents[1],
        env=os.environ | one_thread | {"ARROW_DEFAULT_MEMORY_POOL": "system"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


@pytest.mark.parametrize("code", REFUSALS)
def test_input_past_a_limit_is_refused_under_the_cap(outcomes, code):
    is_ours, message = outcomes[code]
    assert is_ours, message
    assert REFUSALS[code] in message


def test_the_most_levels_are_served():
    rows = np.arange(4 * limits.MOST_LEVELS)
    table = simulate(len(rows)).assign(z=rows % limits.MOST_LEVELS)
    means = table.groupby("z")["y"].mean()
    assert study_of(table, covariates=None, estimand=cs.Contrast({7: 1, 0: -1})).estimate == same(means[7] - means[0])


def test_a_formula_of_several_hundred_terms_is_served():
    table = simulate(100)
    copies = [f"copy{i}" for i in range(600)]
    wide = table.join(table[["score"] * len(copies)].set_axis(copies, axis=1))
    assert ends_of(wide, covariates=" + ".join(copies)) == same(ends_of(table, covariates="score"))
