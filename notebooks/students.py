"""Write copies of the notebooks for students, with an empty cell in place of each answer."""

from __future__ import annotations

import argparse
import json
import re
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).resolve().parent
# An answer runs from a cell that starts with its heading to the next cell that starts with any heading.
ANSWER = re.compile(r"#+ Answer\b.*")
HEADING = re.compile(r"#+ ")
LINK_OUT_OF_THE_FOLDER = re.compile(r"\[([^\]]+)\]\(\.\./([^)#]+)[^)]*\)")

Cell = dict[str, Any]


def without_answers(cells: list[Cell]) -> list[Cell]:
    kept = []
    is_in_answer = False
    for cell in cells:
        prose = "".join(cell["source"]) if cell["cell_type"] == "markdown" else ""
        if heading := ANSWER.match(prose):
            is_in_answer = True
            kept.append(cell | {"source": heading[0]})
            kept.append(empty_cell(f"{cell['id']}-work"))
            continue
        if HEADING.match(prose):
            is_in_answer = False
        if is_in_answer:
            continue
        if prose:
            # The manual is not beside the copies, so a link to it would lead nowhere.
            cell = cell | {"source": LINK_OUT_OF_THE_FOLDER.sub(r"\1 (`\2` in cvxsens)", prose)}
        kept.append(cell)
    return kept


def empty_cell(name: str) -> Cell:
    return {"cell_type": "code", "id": name, "metadata": {}, "source": "", "execution_count": None, "outputs": []}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the copies; it is made if need be")
    folder = parser.parse_args().folder
    originals = sorted(FOLDER.glob("*.ipynb"))
    if folder.is_file():
        parser.error(f"{folder} is a file. Name a folder.")
    for original in originals:
        if (folder / original.name).exists():
            parser.error(f"{folder / original.name} exists, and may hold someone's work. Name a new folder.")

    folder.mkdir(parents=True, exist_ok=True)
    for original in originals:
        notebook = json.loads(original.read_text("utf-8"))
        notebook["cells"] = without_answers(notebook["cells"])
        (folder / original.name).write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", "utf-8")
    print(f"Wrote {len(originals)} notebooks to {folder}.")


if __name__ == "__main__":
    main()
