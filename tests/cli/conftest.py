import json
import shlex
from pathlib import Path

import pytest

from cvxsens.cli import main


@pytest.fixture
def run(capsys):
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def answer(run):
    def answer(line):
        status, _, err = run(f"{line} --output out.json --output out.csv")
        assert status == 0, err
        return json.loads(Path("out.json").read_text(), parse_constant=pytest.fail)

    return answer
