"""How often each interval misses the population's bounds, and how wide it is: python -m benchmarks.coverage

The whole takes hours of processor time: use --keep, so that it can be stopped and resumed. --page rewrites the table
and the plot of docs/coverage.md from the saved results, and runs nothing.
"""

from __future__ import annotations

import argparse
import re
import warnings
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cvxsens as cs
from benchmarks import simulation
from benchmarks.coverage import page
from benchmarks.coverage.cases import CASES, Case
from benchmarks.coverage.panel import PANEL_CASES
from benchmarks.coverage.stages import STAGED_CASES

LEVEL = 0.9
SIZES = (200, 600, 2000)
EVERY_CASE = [*CASES, *STAGED_CASES, *PANEL_CASES]


def truth(case: Case, world: str, keep: Path | None) -> np.ndarray:
    """The bounds of a sample so large that it stands for the population."""
    kept = keep and keep / f"truth-{_slug(case)}-{world}-{case.population}.txt"
    if kept and kept.exists():
        return np.loadtxt(kept)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.CvxsensWarning)
        found = case.analyse(case.table(np.random.default_rng(99), world, case.population), is_population=True)
    bounds = found[["lower", "upper"]].to_numpy()[0]
    if kept:
        np.savetxt(kept, bounds)
    return bounds


def analyse(rng: np.random.Generator, world: str, n: int, case: Case, resamples: int) -> pd.DataFrame:
    return case.analyse(case.table(rng, world, n), **simulation.bootstrap(rng, resamples, LEVEL)).drop(columns="value")


def summary(rows: pd.DataFrame, case: Case, options: argparse.Namespace) -> dict[str, float]:
    """Over the runs that have bounds. One of those with no interval is a miss."""
    solved, (lower, upper) = simulation.solved(rows), truth(case, rows["world"].iloc[0], options.keep)
    found = {"true_lower": lower, "true_upper": upper}
    for name, kind in (("auto", "ci"), ("percentile", "percentile")):
        low, high = solved[f"{kind}_lower"], solved[f"{kind}_upper"]
        found |= simulation.mean(f"{name}_misses", ~((low <= lower) & (upper <= high)))
        found[f"{name}_width"] = (high - low).median()
    return found | simulation.counts(rows, options)


def measure(case: Case, options: argparse.Namespace) -> pd.DataFrame:
    own = argparse.Namespace(**vars(options))
    # Each case draws its own tables, so that one unlucky set of them does not pass for a fault in all.
    own.runs, own.seed = max(round(options.runs * case.share), 1), options.seed + zlib.crc32(case.name.encode())
    own.resamples = min(options.resamples, case.most_resamples)
    settings = [{"world": world, "n": n} for world in case.worlds for n in case.sizes or SIZES]
    run = partial(analyse, case=case, resamples=own.resamples)
    rows = simulation.repeat(f"coverage-{_slug(case)}", run, settings, own)
    results = simulation.summarise(rows, ["world", "n"], partial(summary, case=case, options=own))
    return pd.DataFrame(settings).merge(results).assign(case=case.name)


def _slug(case: Case) -> str:
    return re.sub(r"\W+", "-", case.name).strip("-")


def main() -> None:
    parser = simulation.command_line(__doc__, runs=300)
    parser.set_defaults(resamples=200)
    parser.add_argument("--match", default="", help="a regular expression: run only these cases")
    parser.add_argument("--page", action="store_true")
    options = parser.parse_args()
    if options.page:
        page.write(pd.read_csv(options.out / "coverage.csv"))
        return
    parts = [measure(case, options) for case in EVERY_CASE if re.search(options.match, case.name)]
    if not parts:
        parser.error(f"no case matches {options.match!r}")
    results = pd.concat(parts).set_index("case").reset_index()
    print(page.table(results))
    if (saved := options.out / "coverage.csv").exists():
        results = pd.concat([pd.read_csv(saved), results]).drop_duplicates(["case", "world", "n"], keep="last")
    order = {case.name: place for place, case in enumerate(EVERY_CASE)}
    simulation.save("coverage", results.sort_values("case", key=lambda names: names.map(order), kind="stable"), options)


if __name__ == "__main__":
    main()
