"""The live page, in a real browser."""

import asyncio

import pytest
from selenium.webdriver.common.by import By

from tests.station.gated import lose_workers, start
from tests.support import holders_shown, until, wait_for
from whittle_edge import Agent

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


@pytest.mark.slow
async def test_the_page_shows_each_handler_and_then_a_station_without_workers(
    processes, browser, tmp_path
):
    server = start(processes, gates := tmp_path / "gates")
    (gates / "go").touch()
    async with Agent(server.address, id=HOSTILE) as agent:
        assert (await agent.submit("held", [b"x"], deadline_s=60)).on_time
        await asyncio.to_thread(browser.get, server.page)

        def text(selector):
            return browser.execute_script(f"return document.querySelector('{selector}').innerText")

        name, version, calls, *_, misses = (await until(lambda: text("#handlers"))).split("\t")
        assert (name, calls, misses.strip()) == ("held", "1", "none")
        assert f"held {version}" in server.log
        lose_workers(server, gates)
        await until(lambda: "no worker is ready" in text("#held-back"))
        assert text("#status") == "Not ready"
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
