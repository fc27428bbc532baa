"""The tables of devices and of sites."""

import numpy as np
import pytest

from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers.devices import read_devices, read_sites


@pytest.fixture
def scenario(tmp_path):
    def scenario(text, **flags):
        path = tmp_path / "table.csv"
        path.write_text(text, encoding="utf-8")
        return Scenario(devices=str(path), sites=str(path), **flags)

    return scenario


def test_devices_keep_their_order_and_their_blanks(scenario):
    devices = read_devices(scenario("user,speedup,CPU GHz,site\nb,4,0.5,x\na,2,,y\n"))
    assert (devices.count, devices.names) == (2, ["b", "a"])
    np.testing.assert_equal(devices.columns, {"cpu_ghz": [0.5, np.nan]})


def test_a_lone_column_may_have_decimal_commas(scenario):
    assert read_devices(scenario("cpu_ghz\n0,5\n1\n")).columns["cpu_ghz"].tolist() == [0.5, 1]


@pytest.mark.parametrize(("heading", "names"), [("src", ["a"]), ("user", ["a"]), ("note", None)])
def test_a_user_mapping_applies_only_if_the_column_is_there(scenario, heading, names):
    flags = {"map": "user=src,arrival=t", "tasks": "trace.csv"}
    assert read_devices(scenario(f"{heading},cpu_ghz\na,1\n", **flags)).names == names


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("speedup,site\n1,x\n", "no column user or cpu_ghz or .*'speedup', 'site'"),
        ("user\na\nb\na \n", "row 4, column user: 'a' is already the name in row 2"),
        ("cpu_ghz\n0\n", "row 2, column cpu_ghz: '0' is below"),
        ("latitude,longitude\n144,-37\n", "column latitude: '144' is above 90"),
        ("latitude,longitude\n1,\n", "column longitude: an empty cell leaves the latitude"),
        ("latitude\n1\n", "no column longitude"),
        (
            "user,cpu_ghz\na,1\nb,0.5\nTotal,1.5\n",
            "row 4, column user: 'Total' heads a row of sums",
        ),
    ],
)
def test_a_bad_table_of_devices_is_refused(scenario, text, message):
    with pytest.raises(InputError, match=message):
        read_devices(scenario(text))


@pytest.mark.parametrize(
    ("headings", "flags", "names"),
    [
        ("name,SITE_ID", {}, ["1", "2"]),
        ("name,note", {}, ["x", "y"]),
        ("mast,id", {"map": "site=mast"}, ["x", "y"]),
        ("mast,note", {}, ["site-0", "site-1"]),
    ],
)
def test_sites_are_named_by_the_best_column(scenario, headings, flags, names):
    text = f"{headings},latitude,longitude,servers\nx,1,-37.5,145,3.0\ny,2,10,-20,\n"
    sites = read_sites(scenario(text, **flags))
    assert sites.names == names
    assert (sites.latitude.tolist(), sites.longitude.tolist()) == ([-37.5, 10], [145, -20])
    np.testing.assert_equal(sites.servers, [3, np.nan])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,1,1,1\na,2,2,1", "already the name"),
        ("a,,1,1", "column latitude: an empty cell"),
        ("a,1,1,1.5", "not a whole number"),
        ("a,1,1,-1", "below 0"),
    ],
)
def test_a_bad_table_of_sites_is_refused(scenario, rows, message):
    with pytest.raises(InputError, match=message):
        read_sites(scenario(f"site,latitude,longitude,servers\n{rows}\n"))


def test_weights_batteries_and_site_speeds_are_read(scenario):
    both = scenario("lat,lng,weight,Battery (J),server_ghz\n1,2,3,4.5,\n5,6,,0,2.5\n")
    expected = {"latitude": [1, 5], "longitude": [2, 6], "weight": [3, np.nan]}
    np.testing.assert_equal(read_devices(both).columns, expected | {"battery_j": [4.5, 0]})
    np.testing.assert_equal(read_sites(both).server_ghz, [np.nan, 2.5])


@pytest.mark.parametrize(
    ("read", "column"),
    [(read_devices, "weight"), (read_devices, "battery_j"), (read_sites, "server_ghz")],
)
def test_a_negative_weight_battery_or_speed_is_refused(scenario, read, column):
    with pytest.raises(InputError, match=f"row 2, column {column}: '-1' is below"):
        read(scenario(f"lat,lon,{column}\n1,2,-1\n"))


def test_an_unused_column_with_a_settings_name_is_reported(scenario, caplog):
    read_devices(scenario("cpu_ghz,Bandwidth (Hz),height\n1,2e6,3\n"))
    [record] = caplog.records
    assert "'Bandwidth (Hz)' (it does not set --bandwidth-hz" in record.getMessage()
    assert "height" not in record.getMessage()
