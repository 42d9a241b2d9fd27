"""Debian's Chromium, driven without a window."""

import shutil

from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.support.wait import WebDriverWait

PROGRAM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
_FLAGS = (
    "--headless=new",
    "--no-sandbox",  # which does not start as root
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--window-size=1160,1000",
)


def start():
    options = webdriver.ChromeOptions()
    options.binary_location = PROGRAM
    for flag in _FLAGS:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, Service(DRIVER))


def wait(browser, script):
    """For the script to return something, which is returned."""
    return WebDriverWait(browser, 90, 0.1).until(lambda _: browser.execute_script(script))


def show(browser, path):
    """Open a report, and return the seconds until every figure was drawn."""
    browser.get(path.resolve().as_uri())
    return int(wait(browser, "return document.body.dataset.drawn")) / 1000
