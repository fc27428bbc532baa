"""The live page, in a real browser."""

import pytest
from selenium.webdriver.common.by import By

from tests.support import holders_shown, wait_for

HOSTILE = '<img src=x onerror="document.title=1"> & Zoë'


@pytest.mark.slow
def test_the_page_shows_a_large_cell_with_names_as_text_and_then_its_end(processes, browser):
    server = processes.server("--pace", 0.2, "--servers", 2500, "--policy", "edf")
    processes.agent(server.address, "crowd", "--count", 3000, "--per-stream", 1000)
    processes.agent(server.address, HOSTILE)
    browser.get(server.page)

    def text(selector):
        return browser.find_element(By.CSS_SELECTOR, selector).text

    wait_for(lambda: text("#users") == "3,001" and "more" in text("#more"))
    assert len(holders_shown(browser)) <= 120
    assert browser.execute_script("return document.body.scrollWidth <= innerWidth")
    for chart in ("completion", "energy", "utilisation", "price", "lateness"):
        line = browser.find_element(By.CSS_SELECTOR, f"#{chart} .line")
        wait_for(lambda line=line: "L" in line.get_attribute("d"))
        assert "NaN" not in line.get_attribute("d")

    browser.find_element(By.ID, "search").send_keys("ZOË")
    wait_for(lambda: holders_shown(browser) == [HOSTILE])
    assert not browser.find_elements(By.TAG_NAME, "img")
    loaded = browser.execute_script(
        "return performance.getEntriesByType('resource').map(e => e.name)"
    )
    assert all(url.startswith(server.page) for url in loaded)
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []

    assert text("#status") == "Live"
    server.kill()
    wait_for(lambda: "The server is gone" in text("#status"))
