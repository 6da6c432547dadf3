"""The code in the README and the manual runs, and prints what they say that it prints."""

import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import cvxsens as cs

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)


def name(page):
    return page.name


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=name)
def test_examples_print_what_the_page_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        assert capsys.readouterr().out.split() == shown.split(), code
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_has_a_docstring():
    public = [getattr(cs, each) for each in cs.__all__ if each != "__version__"]
    public += [getattr(cs.datasets, each) for each in cs.datasets.__all__]
    methods = [
        method
        for each in filter(inspect.isclass, public)
        for attribute, method in inspect.getmembers(each, inspect.isfunction)
        if not attribute.startswith("_")
    ]
    assert [each for each in public + methods if not inspect.getdoc(each)] == []
