"""The slider of `Study.explore`, moved by the mouse and the keyboard."""

# The tests compare what the browser shows with the pictures that the figure keeps.
# ruff: noqa: SLF001

import base64

import pytest
from small_study import simulate, study_of

import cvxsens as cs

LABEL = '</title></script><script>document.title = "ran"</script><b>gain</b> & "more"'


@pytest.fixture(scope="module")
def figure():
    return study_of(simulate(), labels={"y": LABEL}).explore(cs.OddsRatio, [1, 1.5, 2, 3], n_boot=20, seed=0)


def positions_shown(browser, figure):
    assert len(set(figure._pictures)) == 4
    files = [base64.b64decode(address.partition(",")[2]) for address in browser.pictures()]
    return [figure._pictures.index(file) for file in files]


def test_the_slider_changes_the_picture_and_nothing_is_fetched(browser, figure, tmp_path):
    page = tmp_path / "page.html"
    figure.save(page)
    browser.open(page)
    slider = browser.slider()
    assert positions_shown(browser, figure) == [0]
    at_first = browser.find("img")[0].screenshot_as_png

    browser.drag_to_the_right_end(slider)
    assert positions_shown(browser, figure) == [3]
    browser.press_left(slider)
    assert positions_shown(browser, figure) == [2]
    assert browser.find("img")[0].screenshot_as_png != at_first

    assert [address for address in browser.requests() if not address.startswith("data:")] == [page.as_uri()]
    assert [control for control in browser.find("button, input") if control.is_displayed()] == [slider]


def test_labels_stay_text(browser, figure, tmp_path):
    figure.save(tmp_path / "page.html")
    browser.open(tmp_path / "page.html")
    browser.find("summary")[0].click()
    assert LABEL in browser.driver.title
    assert LABEL in browser.find("details")[0].text
    assert LABEL in browser.find("img")[0].get_attribute("alt")
    assert browser.find("b") == []


def test_a_figure_that_is_shown_twice_has_two_sliders(browser, figure, tmp_path):
    page = tmp_path / "page.html"
    page.write_text(f"<meta charset='utf-8'>{figure._repr_html_()}{figure._repr_html_()}", "utf-8")
    browser.open(page)
    browser.drag_to_the_right_end(browser.slider(1))
    assert positions_shown(browser, figure) == [0, 3]


def test_the_first_picture_shows_where_scripts_may_not_run(browser, figure, tmp_path):
    page = tmp_path / "page.html"
    policy = """<meta http-equiv="Content-Security-Policy" content="script-src 'none'">"""
    page.write_text(policy + figure._repr_html_(), "utf-8")
    browser.open(page)
    assert browser.find("input[type=range]")[0].get_attribute("max") == "1"
    assert positions_shown(browser, figure) == [0]
