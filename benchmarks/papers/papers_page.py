"""Rewrite the tables of docs/papers.md from benchmarks/results: python -m benchmarks.papers_page"""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.papers import tables
from benchmarks.simulation import RESULTS

PAGE = Path(__file__).parents[2] / "docs" / "papers.md"
BLOCK = re.compile(r"<!-- table (\w+) -->.*?<!-- end -->", re.DOTALL)
TABLES = {
    "zhao": tables.zhao,
    "basit": tables.basit,
    "fish_zhao": tables.fish_zhao,
    "soriano": tables.soriano,
    "clusters": tables.clusters,
} | {f"tang{number}": partial(tables.tang, number) for number in (1, 2, 3, 4)}


def filled(block: re.Match[str]) -> str:
    name = block[1]
    return f"<!-- table {name} -->\n{TABLES[name](pd.read_csv(RESULTS / f'{name}.csv'))}\n<!-- end -->"


if __name__ == "__main__":
    PAGE.write_text(BLOCK.sub(filled, PAGE.read_text(encoding="utf-8")), encoding="utf-8")
