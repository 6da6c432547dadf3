"""Markdown tables that set the results beside the papers' figures, which are in benchmarks/papers/printed."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

PRINTED = Path(__file__).parent / "printed"
TANG_RUNS = 1000
_PERCENTILE, _DEFAULT = ["percentile_lower", "percentile_upper"], ["ci_lower", "ci_upper"]
KEYS = {
    "zhao": ["beta_a", "beta_y", "log_gamma"],
    "basit": ["scenario", "first", "second", "log_gamma"],
    "fish_zhao": ["estimand", "method", "log_gamma"],
    "soriano": ["data"],
} | {f"tang{number}": ["scenario", "terms", "parameter"] for number in (1, 2, 3, 4)}


def beside_printed(name: str, results: pd.DataFrame) -> pd.DataFrame:
    """The results, with each of the paper's figures in a column that ends in ``_printed``."""
    printed = pd.read_csv(PRINTED / f"{name}.csv")
    printed.columns = [column if column in KEYS[name] else f"{column}_printed" for column in printed]
    return results.merge(printed, on=KEYS[name], how="left", validate="one_to_one")


def zhao(results: pd.DataFrame) -> str:
    rows = beside_printed("zhao", results)
    return _markdown({"βA, βY": _labels(rows, "{beta_a:g}, {beta_y:g}"), **_interval_columns(rows)}, rows)


def basit(results: pd.DataFrame) -> str:
    rows = beside_printed("basit", results)
    labels = {"Scenario, pair": _labels(rows, "{scenario}: {first} − {second}")}
    return _markdown(labels | _interval_columns(rows) | {"% bias": _both(rows, ["bias_lower", "bias_upper"], 0)}, rows)


def tang(number: int, results: pd.DataFrame) -> str:
    """One row a model, with the scenarios side by side."""
    rows = beside_printed(f"tang{number}", results)
    rows["percent"] = 100 * rows["feasible"] / rows["runs"]
    rows["percent_printed"] = 100 * rows["feasible_printed"] / TANG_RUNS
    models = rows.drop_duplicates(["terms", "parameter"])
    columns = {} if number == 2 else {"Terms": _labels(models, "{terms}")}
    columns["δ" if number in (1, 4) else "Γ"] = [f"{value:g}" for value in models["parameter"]]
    for scenario, part in rows.groupby("scenario"):
        columns[f"Scenario {scenario}: bounds"] = _both(part, ["lower", "upper"], 2)
        columns[f"{scenario}: s.e."] = _cells(part[["lower_se", "upper_se"]].max(axis=1).to_frame(), 3)
        columns[f"{scenario}: coverage"] = _both(part, ["coverage"], 2)
        if number != 2:
            columns[f"{scenario}: % feasible"] = _both(part, ["percent"], 1)
    return _markdown(columns, rows)


def fish_zhao(results: pd.DataFrame) -> str:
    rows = beside_printed("fish_zhao", results)
    columns = {
        "Estimator": [label.upper() for label in _labels(rows, "{estimand}, {method}")],
        "log Γ": [f"{value:g}" for value in rows["log_gamma"]],
        "Bounds": _both(rows, ["lower", "upper"], 2),
        "90% interval": _both(rows, _PERCENTILE, 2, printed=_DEFAULT),
        "s.d. of its limits": _cells(rows[["percentile_lower_sd", "percentile_upper_sd"]], 3),
        "Default interval": _cells(rows[_DEFAULT], 2),
    }
    return _markdown(columns, rows)


def soriano(results: pd.DataFrame) -> str:
    rows = beside_printed("soriano", results)
    columns = {
        "Data": list(rows["data"]),
        "ATT": [f"{row.estimate:.2f} (*{row.estimate_printed:g}*)" for row in rows.itertuples()],
        "Sensitivity value, 95%": [f"{row.value:.3f} (*{row.value_printed:g}*)" for row in rows.itertuples()],
        "s.d.": _cells(rows[["value_sd"]], 3),
        "Least, greatest": _cells(rows[["value_min", "value_max"]], 3),
        "Default interval": _cells(rows[["auto_value"]], 3),
        "Of the bounds alone": _cells(rows[["point_value"]], 3),
        "Runs": _cells(rows[["runs"]], 0),
    }
    return _markdown(columns, rows)


def clusters(results: pd.DataFrame) -> str:
    columns = {"Clusters × observations": _labels(results[results["resampled"] == "rows"], "{clusters} × {rows_each}")}
    for resampled, part in results.groupby("resampled", sort=False):
        coverage = [f"{row.coverage:.3f} ± {row.coverage_se:.3f}" for row in part.itertuples()]
        unit = "observations" if resampled == "rows" else resampled
        columns[f"Resampling {unit}: coverage"] = coverage
        columns[f"{unit.capitalize()}: mean width"] = _cells(part[["width"]], 2)
    return _markdown(columns, results)


def _interval_columns(rows: pd.DataFrame) -> dict[str, list[str]]:
    errors = rows[["lower_se", "upper_se", "percentile_lower_se", "percentile_upper_se"]].max(axis=1)
    return {
        "log Γ": [f"{value:g}" for value in rows["log_gamma"]],
        "Non-coverage": _both(rows, ["noncoverage"], 3),
        "Population interval": _both(rows, ["true_lower", "true_upper"], 3),
        "Median bounds": _both(rows, ["lower", "upper"], 3),
        "Median 90% interval": _both(rows, _PERCENTILE, 3, printed=_DEFAULT),
        "s.e.": _cells(errors.to_frame(), 3),
        "Default: non-coverage": _cells(rows[["auto_noncoverage"]], 3),
        "Default: median": _cells(rows[_DEFAULT], 3),
    }


def _both(rows: pd.DataFrame, names: list[str], digits: int, printed: list[str] | None = None) -> list[str]:
    """Our figures, then the paper's in italics."""
    ours, theirs = _cells(rows[names], digits), _cells(rows[[f"{name}_printed" for name in printed or names]], digits)
    return ["–" if our == their == "–" else f"{our} (*{their}*)" for our, their in zip(ours, theirs, strict=True)]


def _cells(figures: pd.DataFrame, digits: int) -> list[str]:
    return [
        "–" if row.isna().any() else ", ".join(f"{figure:z.{digits}f}" for figure in row)
        for _, row in figures.iterrows()
    ]


def _labels(rows: pd.DataFrame, pattern: str) -> list[str]:
    """A label on the first row of each group."""
    labels = [pattern.format(**row) for row in rows.to_dict("records")]
    return [label if label != before else "" for label, before in zip(labels, ["", *labels], strict=False)]


def _markdown(columns: Mapping[str, list[str]], rows: pd.DataFrame) -> str:
    lines = [list(columns), ["---"] * len(columns), *zip(*columns.values(), strict=True)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\n{_tally(rows)}"


def _tally(rows: pd.DataFrame) -> str:
    runs = " or ".join(f"{runs:,}" for runs in rows["runs"].unique())
    failed = f"Failed analyses: {rows['failed'].sum():,} of {rows['runs'].sum():,}."
    if "resamples" not in rows:
        return f"{runs} runs a row. {failed}"
    drawn = (rows["feasible"] * rows["resamples"]).sum()
    return (
        f"{runs} runs a row, of {rows['resamples'].iloc[0]:,} resamples each. {failed} "
        f"Failed or infeasible resamples, summed over the rows: {rows['lost_resamples'].sum():,} of {drawn:,}."
    )
