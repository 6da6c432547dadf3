"""The first notebook, as it is stored, on a site that is built with the manual's settings."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
NOTEBOOK = ROOT / "notebooks" / "01-hidden-confounding.ipynb"
# The two extensions that are left out would write the whole manual's pages into the checkout.
SETTINGS = """
import runpy
globals().update(runpy.run_path({conf!r}))
extensions = [name for name in extensions if name not in ("repository_pages", "public_names")]
html_static_path = [{static!r}]
root_doc = "notebooks/{stem}"
"""


@pytest.fixture(scope="module")
def page(site_builder, browser, tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    site = tmp_path_factory.mktemp("built") / "site"
    docs = ROOT / "docs"
    settings = SETTINGS.format(conf=str(docs / "conf.py"), static=str(docs / "_static"), stem=NOTEBOOK.stem)
    (source / "conf.py").write_text(settings, "utf-8")
    (source / "notebooks").mkdir()
    shutil.copy(NOTEBOOK, source / "notebooks")
    subprocess.run([sys.executable, "-m", "sphinx", "-q", source, site], check=True)
    return site / "notebooks" / f"{NOTEBOOK.stem}.html"


def test_the_stored_slider_moves_and_the_page_needs_no_network(browser, page):
    browser.open(page)
    slider = browser.slider()
    at_first = browser.pictures()
    browser.drag_to_the_right_end(slider)
    assert slider.get_attribute("value") == "10"
    assert browser.pictures() != at_first
    assert {address.partition(":")[0] for address in browser.requests()} == {"file", "data"}


def test_answers_are_folded_until_they_are_asked_for(browser, page):
    browser.open(page)
    (article,) = browser.find("article")
    folds = browser.find("details.answer > summary")
    assert [fold.text for fold in folds] == ["Answer for the five people", "Answer 1", "Answer 2", "Answer 3"]
    assert "How the bounds are computed" in article.text

    answers = ["126/21", "Weight: 3 to 9", "15,660 observations", "Very sensitive"]
    for fold, answer in zip(folds, answers, strict=True):
        assert answer not in article.text
        browser.scroll_to(fold)
        fold.click()
        assert answer in article.text
