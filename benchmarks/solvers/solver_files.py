"""The solver benchmark's programs as files: ``python -m benchmarks.solver_files [--sizes ROWS ...] [--out DIR]``.

A linear program is written as free MPS and any other as CBF. Each is a minimisation with no constant, since readers
disagree on how MPS states either. ``optima.csv`` has each file's certified ``optimum``, which is right to
``tolerance``, and the arm's ``bound``, which is ``constant + scale * optimum``.
"""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse

import cvxsens as cs
from benchmarks.solvers.cases import CASES, study_of
from cvxsens.solve.proofs.interface import GAP_TOLERANCE

SIZES = (250, 1000, 4000)
MOST_ROWS_FOR_PAIRS = 500
"""A file holds every pair of a Lipschitz set, so it grows with the square of the rows."""


@dataclass(frozen=True, eq=False)
class Standard:
    """Minimise ``cost @ x`` with ``offset + matrix @ x`` in the cones of ``dims``, which are laid out as for SCS."""

    cost: np.ndarray
    matrix: Any
    offset: np.ndarray
    dims: Any

    @property
    def is_linear(self) -> bool:
        return self.dims.zero + self.dims.nonneg == len(self.offset)


def mps_lines(program: Standard, name: str, comment: str) -> Iterator[str]:
    yield from (f"* {comment}", f"NAME {name}", "ROWS", " N cost")
    yield from (f" {'E' if row < program.dims.zero else 'G'} r{row}" for row in range(len(program.offset)))
    yield "COLUMNS"
    matrix = sparse.csc_array(program.matrix)
    for column, cost in enumerate(program.cost.tolist()):
        own = slice(*matrix.indptr[column : column + 2])
        yield f" x{column} cost {cost}"
        yield from (
            f" x{column} r{row} {entry}" for row, entry in zip(matrix.indices[own], matrix.data[own], strict=True)
        )
    yield "RHS"
    yield from (f" rhs r{row} {-program.offset[row]}" for row in np.flatnonzero(program.offset))
    yield "BOUNDS"
    yield from (f" FR bounds x{column}" for column in range(len(program.cost)))
    yield "ENDATA"


def cbf_lines(program: Standard, comment: str) -> Iterator[str]:
    dims, n, powers = program.dims, len(program.cost), sorted(set(program.dims.p3d))
    cones = [(kind, size) for kind, size in (("L=", dims.zero), ("L+", dims.nonneg)) if size]
    cones += [("Q", size) for size in dims.soc]
    start = sum(size for _, size in cones)
    triangles = [(cone, *pair) for cone, order in enumerate(dims.psd) for pair in _lower_triangle(order)]
    stop = start + len(triangles)
    cones += [("EXP", 3)] * dims.exp + [(f"@{powers.index(power)}:POW", 3) for power in dims.p3d]
    # CBF puts an exponential cone's bound first, and SCS last.
    exponential = stop + np.arange(3 * dims.exp).reshape(-1, 3)[:, ::-1].ravel()
    scalar = np.r_[:start, exponential, stop + 3 * dims.exp : len(program.offset)]
    rows, offset = program.matrix[scalar].tocoo(), program.offset[scalar]
    # SCS packs each entry off the diagonal times root 2.
    unpack = np.array([1.0 if row == column else np.sqrt(0.5) for _, row, column in triangles])
    packed, constants = program.matrix[start:stop].tocoo(), program.offset[start:stop] * unpack

    yield from (f"# {comment}", "VER", "3" if powers else "2" if dims.exp else "1", "")
    if powers:
        yield from ("POWCONES", f"{len(powers)} {2 * len(powers)}", *(f"2\n{each}\n{1 - each}" for each in powers), "")
    yield from ("OBJSENSE", "MIN", "", "VAR", f"{n} 1", f"F {n}", "")
    yield from _section("PSDCON", ([order] for order in dims.psd))
    yield from _section("CON", cones, f"{len(scalar)} ")
    yield from _section("OBJACOORD", ((column, program.cost[column]) for column in np.flatnonzero(program.cost)))
    yield from _section("ACOORD", zip(rows.row, rows.col, rows.data, strict=True))
    yield from _section("BCOORD", ((row, offset[row]) for row in np.flatnonzero(offset)))
    entries = zip(packed.row, packed.col, packed.data * unpack[packed.row], strict=True)
    yield from _section("HCOORD", ((triangles[at][0], column, *triangles[at][1:], h) for at, column, h in entries))
    yield from _section("DCOORD", ((*triangles[at], constants[at]) for at in np.flatnonzero(constants)))


def _lower_triangle(order: int) -> list[tuple[int, int]]:
    return [(row, column) for column in range(order) for row in range(column, order)]


def _section(keyword: str, entries: Iterable[Sequence[Any]], before_count: str = "") -> list[str]:
    lines = [" ".join(map(str, entry)) for entry in entries]
    return [keyword, f"{before_count}{len(lines)}", *lines, ""] if lines else []


def write_end(problem: Any, bound: float, spread: float, rows: int, stem: Path) -> dict[str, Any]:
    """One end of one arm. Its objective is a sum over the rows, because a mean's coefficients are tiny."""
    data = problem.get_problem_data(cp.SCS)[0]
    matrix = sparse.csr_array(-data["A"])
    matrix.eliminate_zeros()
    program = Standard(rows * data["c"], matrix, data["b"], data["dims"])
    for variable in problem.variables():
        variable.value = np.zeros(variable.shape)
    constant, scale = float(problem.objective.value), (1 if isinstance(problem.objective, cp.Minimize) else -1) / rows
    optimum, tolerance = float((bound - constant) / scale), GAP_TOLERANCE * spread * rows
    comment = f"The optimum is {optimum}, to within {tolerance:.1e}."
    path = stem.with_suffix(".mps" if program.is_linear else ".cbf")
    lines = mps_lines(program, stem.name, comment) if program.is_linear else cbf_lines(program, comment)
    path.write_text("\n".join(lines) + "\n")
    sizes = {"variables": matrix.shape[1], "constraints": matrix.shape[0], "entries": matrix.nnz}
    found = {"optimum": optimum, "tolerance": tolerance, "bound": bound, "constant": constant, "scale": scale}
    return {"file": path.name, **found, **sizes}


def write_case(name: str, rows: int, folder: Path, ends: Iterable[tuple[int, str]] = ()) -> Iterator[dict[str, Any]]:
    """The programs of these arms and sides; by default all four."""
    (model, cone), study = CASES[name], study_of(rows)
    bounds: cs.Bounds = study.bounds(model)
    spreads = bounds.weights.groupby("level")["outcome"].std()
    for level, side in ends or product((0, 1), ("lower", "upper")):
        stem = folder / f"{re.sub('[^a-z]+', '_', name.lower())}_{rows}_arm{level}_{side}"
        written = write_end(study.problem(model, level, side), bounds.arms.loc[level, side], spreads[level], rows, stem)
        yield written | {"model": name, "cone": cone, "rows": rows, "level": level, "side": side}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/programs"), metavar="DIR", help="default %(default)s")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, metavar="ROWS", help="default %(default)s")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    written: list[dict[str, Any]] = []
    for rows, name in product(sorted(set(options.sizes)), CASES):
        if "Lipschitz" in name and rows > MOST_ROWS_FOR_PAIRS:
            print(f"Left out {name} on {rows:,} rows: it has too many pairs to write.", file=sys.stderr)
        else:
            written += write_case(name, rows, options.out)
    pd.DataFrame(written).to_csv(options.out / "optima.csv", index=False)
    print(f"Wrote {len(written)} programs and optima.csv to {options.out}", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
