"""The tables and the plot of docs/coverage.md."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd

from cvxsens.results.plots import style

DOCS = Path(__file__).parents[2] / "docs"
_BLOCK = re.compile(r"(<!-- table (\w+) -->\n).*?(?=<!-- end -->)", re.DOTALL)
_FEW_RUNS = 20
_SIZES = {1: ["Misses"], 2: ["Small", "Large"], 3: ["Small", "Medium", "Large"]}
_OWN = "Own: "
_STAGES = "Stages: "
_PANEL = "Panel: "
_WRONG_ON_PURPOSE = ("Divergence tv, 0.05", "Dropout, complete cases", "Risk(5), censoring ignored")


def table(results: pd.DataFrame) -> str:
    cells = results.groupby(["case", "world"], sort=False)
    sizes = _SIZES[cells.size().max()]
    lines = [["Analysis", "World", "Runs", *sizes, "Width"]]
    for (case, world), rows in cells:
        middle = rows.iloc[len(rows) // 2]
        widths = f"{middle.auto_width:.3g} (*{middle.percentile_width:.3g}*)" if middle.feasible >= _FEW_RUNS else "–"
        is_first = world == results.loc[results["case"] == case, "world"].iloc[0]
        misses = [*map(_misses, rows.itertuples()), *[""] * (len(sizes) - len(rows))]
        name = case.removeprefix(_OWN).removeprefix(_STAGES).removeprefix(_PANEL)
        lines.append([name if is_first else "", world, f"{middle.runs:,}", *misses, widths])
    return _markdown(lines)


def pooled(results: pd.DataFrame) -> str:
    rows = results[~results["case"].isin(_WRONG_ON_PURPOSE) & (results["feasible"] > 0)]
    kinds = np.select(
        [rows["case"].str.startswith(_OWN), rows["case"].str.contains("equations")],
        ["Sets that users write", "Estimating equations"],
        "Other built-in sets",
    )
    worlds = np.where(rows["world"] == "easy", "easy", "hard")
    lines = [["Sets", "Worlds", "Runs", "Default misses", "Percentile misses", "Ratio of their widths, median"]]
    for names, part in rows.groupby([kinds, worlds]):
        misses = [
            f"{np.average(part[f'{name}_misses'], weights=part['feasible']):.1%}" for name in ("auto", "percentile")
        ]
        ratio = (part["auto_width"] / part["percentile_width"]).median()
        lines.append([*names, f"{part['feasible'].sum():,}", *misses, f"{ratio:.2f}"])
    return _markdown(lines)


def _markdown(lines: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in [lines[0], ["---"] * len(lines[0]), *lines[1:]])


def _misses(row: pd.Series) -> str:
    if row.feasible < _FEW_RUNS:
        return "–"
    ours, is_short = f"{100 * row.auto_misses:.0f}", row.auto_misses > 0.1 + 2 * np.sqrt(0.09 / row.feasible)
    lost = "†" if row.feasible < 0.9 * row.runs else ""
    return f"{f'**{ours}**' if is_short else ours} (*{100 * row.percentile_misses:.0f}*){lost}"


def plot(results: pd.DataFrame, path: Path) -> None:
    """Each analysis's misses, pooled over the sizes, in the easy world and in the hard ones."""
    names = list(dict.fromkeys(results["case"]))
    axes = style.new_axes(2, width=9, height=2 + 0.19 * len(names))
    for ax, is_easy, title in zip(axes, (True, False), ("Easy world", "Hard worlds"), strict=True):
        rows = results[((results["world"] == "easy") == is_easy) & (results["feasible"] > 0)]
        counts = rows[["auto_misses", "percentile_misses"]].mul(100 * rows["feasible"], axis=0)
        shares = counts.groupby(rows["case"]).sum().div(rows.groupby("case")["feasible"].sum(), axis=0).reindex(names)
        heights, (ours, percentile) = np.arange(len(names)), shares.to_numpy().T
        ax.hlines(heights, ours, percentile, color="#cccccc", zorder=1)
        ax.plot(percentile, heights, "x", color=style.ACCENT, label="Percentile")
        ax.plot(ours, heights, "o", color=style.DARK, markersize=5, label="Default")
        ax.axvline(10, color="black", linestyle="--", linewidth=1, label="As promised")
        ax.set(xlim=(-2, 102), ylim=(len(names) - 0.4, -0.6))
        ax.set_yticks(heights, names if is_easy else [""] * len(names), fontsize=9)
        style.legend_below(ax, 3)
        style.finish(ax, "Misses of the 90% interval (%)", "", title)
    axes[0].figure.savefig(path, dpi=100)


def write(results: pd.DataFrame) -> None:
    page = DOCS / "coverage.md"
    is_own = results["case"].str.startswith(_OWN)
    is_staged = results["case"].str.startswith(_STAGES)
    is_panel = results["case"].str.startswith(_PANEL)
    tables = {
        "pooled": pooled(results),
        "built_in": table(results[~is_own & ~is_staged & ~is_panel]),
        "stages": table(results[is_staged]),
        "panel": table(results[is_panel]),
        "own": table(results[is_own]),
    }
    page.write_text(_BLOCK.sub(lambda found: found[1] + tables[found[2]] + "\n", page.read_text("utf-8")), "utf-8")
    plot(results, DOCS / "coverage.png")
