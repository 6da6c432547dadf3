"""cvxsens against its speed targets: ``python -m benchmarks.speed [--quick] [names]``.

Each figure is a ratio of two processor times from this one run, on one thread. Times include building the study and all
refits. A slow baseline is timed on fewer resamples and scaled up. Every benchmark also checks its answers.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.speed import built_in_sets, cones, methods, own_sets, panel, searches, spellings, stages, targets
from benchmarks.timing import hardware
from benchmarks.workloads import Row

PARTS: dict[str, list[Callable[[bool], Row | Iterable[Row]]]] = {
    "methods": [
        methods.function_boxes,
        methods.function_equations,
        methods.subclasses,
        methods.balls,
        cones.cone_bootstrap,
        own_sets.own_sets,
        spellings.spellings,
        methods.many_pairs,
    ],
    "targets": [
        targets.within,
        targets.among,
        targets.statistics,
        targets.growth,
        targets.censoring,
        targets.curves,
        targets.band,
        targets.intervals,
        targets.doubly_sharp,
        stages.staged_boxes,
        searches.searches,
    ],
    "panel": [panel.panel_growth, panel.panel_balance],
    "baselines": [
        built_in_sets.odds_ratio,
        built_in_sets.odds_ratio_defaults,
        built_in_sets.estimating_equations,
        built_in_sets.quantile_balancing,
        built_in_sets.lipschitz,
        built_in_sets.stable_balancing,
        built_in_sets.risk_ratio,
        built_in_sets.sensitivity_value,
        built_in_sets.user_cone,
        built_in_sets.scale,
        built_in_sets.two_jobs,
    ],
}


def line(row: Row, quick: bool) -> str:
    verdict = f"{'met' if row.met else 'MISSED'}: {'at most' if row.at_most else 'at least'} {row.target:g}"
    aim = "" if np.isnan(row.aim) else f", aim {row.aim:g}"
    memory = "" if np.isnan(row.peak_gb) else f", {row.peak_gb:.2f} GB"
    cells = [
        row.work,
        row.baseline,
        f"{row.our_seconds:.3g} s",
        f"{row.baseline_seconds:.3g} s",
        f"{row.ratio:.3g} times {'as long' if row.at_most else 'faster'}{memory}",
        "" if quick else verdict + aim,
        f"{row.disagreement:.0e}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> int:
    by_name = PARTS | {benchmark.__name__: [benchmark] for part in PARTS.values() for benchmark in part}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes: checks the answers, not the targets")
    parser.add_argument("--csv", type=Path, help="also write the figures here")
    options = parser.parse_args()
    if unknown := set(options.names) - set(by_name):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    print(f"{hardware()}\n\n| Work | Baseline | Ours | Baseline's | Ratio | Target | Error |\n{'|---' * 7}|")
    rows = []
    for benchmark in (benchmark for name in options.names or PARTS for benchmark in by_name[name]):
        with threadpool_limits(1):
            found = benchmark(options.quick)
            for row in [found] if isinstance(found, Row) else found:
                rows.append(row)
                print(line(row, options.quick), flush=True)
    if options.csv:
        pd.DataFrame([asdict(row) | {"ratio": row.ratio, "met": row.met} for row in rows]).to_csv(
            options.csv, index=False
        )
    wrong = [row.work for row in rows if not row.disagreement <= row.allowed_disagreement]
    if wrong:
        print(f"The answers disagree: {'; '.join(wrong)}", file=sys.stderr)
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
