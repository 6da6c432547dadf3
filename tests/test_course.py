"""The students' copies of the notebooks hold everything but the answers."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

COURSE = Path(__file__).parent.parent / "notebooks"
NOTEBOOKS = sorted(COURSE.glob("*.ipynb"))
CODE_OF_THE_FIVE = "solved.weights.loc[quitters.index"
"""It is in the answer to the first notebook's example on paper, which comes before the exercises."""


def write_copies(folder):
    return subprocess.run([sys.executable, COURSE / "students.py", folder], capture_output=True, text=True)


def sources(path):
    return ["".join(cell["source"]) for cell in json.loads(path.read_text("utf-8"))["cells"]]


def position_of(heading, cells):
    return next(position for position, cell in enumerate(cells) if cell.startswith(heading))


@pytest.fixture(scope="module")
def copies(tmp_path_factory):
    folder = tmp_path_factory.mktemp("course") / "handouts"
    assert write_copies(folder).returncode == 0
    return folder


@pytest.mark.parametrize("original", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_copy_has_an_empty_cell_for_each_exercise_and_no_answer(original, copies):
    cells = sources(copies / original.name)
    exercises, *work, ending = cells[position_of("## Exercises", cells) :]
    numbers = re.findall(r"^(\d)\. ", exercises, re.MULTILINE)
    assert numbers
    assert work == [cell for number in numbers for cell in (f"### Answer {number}", "")]
    assert ending.startswith("## Next")
    assert not any("](../" in cell for cell in cells)


@pytest.mark.parametrize("original", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_copy_keeps_the_lessons_code_and_outputs(original, copies):
    def code_before_the_exercises(path):
        cells = json.loads(path.read_text("utf-8"))["cells"][: position_of("## Exercises", sources(path))]
        code = [cell for cell in cells if cell["cell_type"] == "code" and cell["source"]]
        return [cell for cell in code if CODE_OF_THE_FIVE not in "".join(cell["source"])]

    assert code_before_the_exercises(copies / original.name) == code_before_the_exercises(original)


@pytest.mark.parametrize("answer", ["126/21", CODE_OF_THE_FIVE])
def test_an_answer_within_a_lesson_goes_too(answer, copies):
    assert answer in "".join(sources(NOTEBOOKS[0]))
    assert answer not in "".join(sources(copies / NOTEBOOKS[0].name))


def test_no_notebook_is_overwritten(tmp_path):
    work = tmp_path / NOTEBOOKS[-1].name
    work.write_text("A student's work")
    finished = write_copies(tmp_path)
    assert finished.returncode == 2
    assert "Name a new folder" in finished.stderr
    assert list(tmp_path.iterdir()) == [work]
    assert work.read_text() == "A student's work"


def test_the_readme_lists_every_notebook():
    readme = (COURSE / "README.md").read_text("utf-8")
    assert [path.name for path in NOTEBOOKS if f"({path.name})" not in readme] == []
