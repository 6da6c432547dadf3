"""The benchmark's files give their certified optimum to readers that know nothing of cvxsens."""

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest

from benchmarks.solvers import comparison, solver_files, summary
from benchmarks.solvers.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::cvxsens.OverlapWarning")


def by_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


def by_the_cbf_manual(path):
    """A plain reader, from the format's definition."""
    text = "\n".join(line for line in path.read_text().splitlines() if not line.startswith("#"))
    blocks = [[line.split() for line in block.splitlines()] for block in text.split("\n\n")]
    sections = {block[0][0]: block[1:] for block in blocks}
    assert sections["OBJSENSE"] == [["MIN"]] and sections["VAR"][1][0] == "F"

    def array(keyword, *shape):
        (count,), *entries = sections.get(keyword, [["0"]])
        assert int(count) == len(entries)
        found = np.zeros(shape)
        for *place, value in entries:
            found[tuple(map(int, place))] += float(value)
        return found

    n, m = int(sections["VAR"][0][0]), int(sections["CON"][0][0])
    x, constraints, start = cp.Variable(n), [], 0
    matrix, offset = array("ACOORD", m, n), array("BCOORD", m)
    weights = np.array(sections.get("POWCONES", [])[1:], float).reshape(-1, 3)[:, 1:]
    for kind, size in sections["CON"][1:]:
        own, start = slice(start, start + int(size)), start + int(size)
        g = matrix[own] @ x + offset[own]
        if kind.endswith("POW"):
            pair = weights[int(kind[1:-4])]
            constraints.append(cp.PowCone3D(g[0], g[1], g[2], pair[0] / pair.sum()))
        elif kind == "EXP":
            constraints.append(cp.rel_entr(g[1], g[0]) <= -g[2])  # g0 >= g1 exp(g2 / g1)
        else:
            constraints.append(cp.norm(g[1:]) <= g[0] if kind == "Q" else {"L=": g == 0, "L+": g >= 0}[kind])
    assert start == m
    orders = [int(order) for (order,) in sections.get("PSDCON", [])[1:]]
    most = max(orders, default=0)
    slopes, constants = array("HCOORD", len(orders), n, most, most), array("DCOORD", len(orders), most, most)
    for h, d, order in zip(slopes, constants, orders, strict=True):
        assert not np.triu(h, 1).any() and not np.triu(d, 1).any()
        h, d = ((each + np.swapaxes(np.tril(each, -1), -1, -2))[..., :order, :order] for each in (h, d))
        constraints.append(cp.reshape(x @ h.reshape(n, -1), (order, order), order="C") + d >> 0)
    return cp.Problem(cp.Minimize(array("OBJACOORD", n) @ x), constraints).solve(solver="CLARABEL")


@pytest.mark.filterwarnings("ignore:.*fitted quantile then follows the noise")
@pytest.mark.parametrize("name", CASES)
def test_another_reader_gets_the_certified_optimum(name, tmp_path):
    end = (1, "upper") if len(name) % 2 else (0, "lower")
    (written,) = solver_files.write_case(name, 60, tmp_path, [end])
    path = tmp_path / written["file"]
    assert path.suffix == (".mps" if CASES[name].cone == "linear" else ".cbf")
    found = by_highs(path) if path.suffix == ".mps" else by_the_cbf_manual(path)
    assert found == pytest.approx(written["optimum"], abs=written["tolerance"])
    assert written["constant"] + written["scale"] * found == pytest.approx(written["bound"], abs=1e-6)
    assert str(written["optimum"]) in path.read_text().splitlines()[0]


def test_a_shifted_geometric_mean_charges_the_limit_for_a_miss():
    results = pd.DataFrame(
        [
            ("a", 1, "ECOS", "optimal", 0.09, 1e-9),
            ("a", 2, "ECOS", "optimal", 0.39, 2e-9),
            ("a", 1, "SCS", "optimal", 0.09, 1e-8),
            ("a", 2, "SCS", "failed", 0.01, np.nan),
            ("a", 1, "HIGHS", "unsupported", np.nan, np.nan),
            ("a", 2, "HIGHS", "unsupported", np.nan, np.nan),
        ],
        columns=["model", "rows", "solver", "status", "total_time", "error"],
    ).assign(cone="power")
    assert summary.markdown(results, 9.99).splitlines()[2:] == [
        "| ECOS | 190 | 2e-09 |",
        "| SCS | 990 (1) | 1e-08 |",
        "| HIGHS |  |  |",
    ]


def test_every_installed_solver_that_is_able_is_taken_up():
    able = set(comparison.able_solvers())
    assert {"auto", "CLARABEL", "SCS", "HIGHS", "SCIPY"} <= able
    assert {"ECOS", "QOCO", "PIQP", "CVXOPT"} & set(cp.installed_solvers()) <= able
    assert not {"OSQP", "GLPK_MI", "ECOS_BB"} & able
