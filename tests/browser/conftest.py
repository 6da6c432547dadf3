"""A headless Chromium, for pages that the tests have written. It can reach no host.

These tests need Chromium and ChromeDriver on the PATH, and the extras ``browser`` and ``docs``. They skip without them,
unless CVXSENS_REQUIRE_BROWSER is set, as it is in .ci/run.
"""

import importlib.util
import json
import os
import shutil

import pytest

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--window-size=1400,1100",
]


def require(is_there, name):
    if is_there:
        return
    if os.environ.get("CVXSENS_REQUIRE_BROWSER"):
        pytest.fail(f"{name} is not installed.")
    pytest.skip(f"{name} is not installed.")


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def open(self, path):
        self.requests()
        self.driver.get(path.as_uri())

    def find(self, selector):
        return self.driver.find_elements("css selector", selector)

    def requests(self):
        """The addresses that were asked for since the last call."""
        events = [json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance")]
        return [event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"]

    def scroll_to(self, element):
        self.driver.execute_script("arguments[0].scrollIntoView({block: 'center', behavior: 'instant'})", element)

    def slider(self, position=0):
        """One of the page's sliders, once its script has told it how many pictures there are."""
        from selenium.webdriver.support.wait import WebDriverWait

        slider = self.find("input[type=range]")[position]
        WebDriverWait(self.driver, 30).until(lambda _: slider.get_attribute("max") != "1")
        self.scroll_to(slider)
        return slider

    def drag_to_the_right_end(self, slider):
        from selenium.webdriver import ActionChains

        reach = slider.size["width"] // 2 - 5
        mouse = ActionChains(self.driver).move_to_element_with_offset(slider, -reach, 0)
        mouse.click_and_hold().move_by_offset(2 * reach, 0).release().perform()

    def press_left(self, slider):
        from selenium.webdriver import Keys

        slider.send_keys(Keys.ARROW_LEFT)

    def pictures(self):
        """The picture that each slider shows, as a data address."""
        return [image.get_attribute("src") for image in self.find(".animation img")]


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    chromedriver = shutil.which("chromedriver")
    require(chromium, "Chromium")
    require(chromedriver, "ChromeDriver")
    require(importlib.util.find_spec("selenium"), "Selenium")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"performance": "ALL"})
    for flag in [*FLAGS, f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium will not start as root without it.
    with webdriver.Chrome(options, webdriver.ChromeService(chromedriver)) as driver:
        driver.get("about:blank")
        yield Browser(driver)


@pytest.fixture(scope="session")
def site_builder():
    require(importlib.util.find_spec("myst_nb"), "MyST-NB")
