"""The map's frame, and the replay in a real browser."""

import numpy as np
import pytest
from selenium.webdriver.common.by import By

from tests.agent.roaming.places import line_of_sites, path
from tests.support import wait_for
from whittle_edge import simulate
from whittle_edge.results.snapshots import Snapshots, scale_bar

HOSTILE = "</script><img src=x onerror='document.title=1'> $Zoë$"


def test_a_few_outliers_do_not_shrink_the_map_to_a_dot():
    north, east = np.random.default_rng(0).uniform(0, 0.01, (2, 36)) + np.array([[-37], [145]])
    north[[0, 1, 35]] = east[[0, 1, 35]] = 0
    result = simulate(
        devices={"latitude": north[:30], "longitude": east[:30]},
        sites={"latitude": north[30:], "longitude": east[30:]},
        slots=1,
    )
    snapshots = Snapshots.of(result._world, result._by_site.itinerary)
    assert (np.ptp(snapshots.frame_m(), axis=1) < 1400).all()
    assert snapshots.outside() == "Outside the frame: 2 users and 1 site"


def test_the_scale_bar_has_a_round_length():
    assert [scale_bar(width_m)[1] for width_m in (100, 2100, 9000)] == ["20 m", "500 m", "2 km"]


@pytest.mark.slow
def test_the_replay_shows_a_user_going_from_one_site_to_the_next(tmp_path, browser):
    sites = line_of_sites(0, 1000) | {"site": ["A", HOSTILE]}
    simulate(sites=sites, movement=path((0, 100), (10, 800))).save(tmp_path)
    browser.get((tmp_path / "replay.html").as_uri())

    def shown():
        cells = browser.find_elements(By.CSS_SELECTOR, "#fullest tr:first-child td")
        return [cell.text for cell in cells], browser.execute_script("return map.toDataURL()")

    fullest, first_picture = shown()
    assert fullest == ["A", "1", "1"]
    browser.find_element(By.ID, "play").click()
    wait_for(lambda: browser.find_element(By.ID, "clock").text.startswith("Slot 10 "))
    fullest, last_picture = shown()
    assert fullest == [HOSTILE, "1", "1"] and last_picture != first_picture
    assert "1 handover" in browser.title and browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
