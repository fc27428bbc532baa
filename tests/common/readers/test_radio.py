"""Radio logs become one value a slot."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers.radio import read_radio


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("radio") / "log"

    def read(text, **flags):
        path.write_text(text, encoding="utf-8")
        return read_radio(Scenario(channel=str(path), **flags))

    return read


def phone_log(*rows):
    lines = [f"2019.12.14_10.16.{second:02},{mode},{rsrp},-" for second, mode, rsrp in rows]
    return "\n".join(["Timestamp,NetworkMode,RSRP,SNR", *lines])


def test_a_phones_gain_is_its_rsrp_less_the_reference_power(read):
    [log] = read(phone_log((0, "LTE", -100), (1, "5G", -90), (2, "HSPA+", -80)))
    assert (log.user, log.quantity) == (None, "gain_db")
    assert log.values == pytest.approx([-100 - 15.2, -90 - 15.2, -80 - 33])


def test_a_phones_faults_are_mended_and_reported_in_one_line(read, caplog):
    readings = [(0, "-"), (1, -100), (2, -200), (4, -80), (3, -90), (3, -92)]
    [log] = read(phone_log(*[(second, "LTE", rsrp) for second, rsrp in readings]))
    assert log.values + 15.2 == pytest.approx([-100, -100, -100, -91, -80])
    [record] = caplog.records
    assert all(part in record.getMessage() for part in ("2 missing", "1 repeated", "1 backward"))


def test_a_phone_without_a_reading_for_over_ten_seconds_is_in_an_outage(read):
    [log] = read(
        phone_log(*[(second, "LTE", -200 if second % 13 else -90) for second in range(14)])
    )
    assert log.values + 15.2 == pytest.approx([-90] * 11 + [-math.inf] * 2 + [-90])


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.integers(1, 900), min_size=1, max_size=30), st.sampled_from([7, 100, 300, 1000]))
def test_a_mahimahi_rate_counts_the_packets_of_the_looped_trace(read, times_ms, slot_ms):
    [log] = read("\n".join(map(str, sorted(times_ms))), slot_seconds=slot_ms / 1000)
    period = max(times_ms)
    packets = [0] * math.ceil(period / slot_ms)
    for now in range(len(packets) * slot_ms):
        packets[now // slot_ms] += times_ms.count(now % period or period)
    assert log.quantity == "rate_bps"
    assert log.values == pytest.approx([count * 1500 * 8 * 1000 / slot_ms for count in packets])


@pytest.mark.parametrize(
    ("slot_seconds", "rates"), [(0.5, [2, 2, 4, 4, 0, 0, 8, 8]), (1, [2, 4, 0, 8]), (2, [3, 4])]
)
def test_a_slot_takes_the_mean_over_its_time(read, slot_seconds, rates):
    [log] = read("time,rate_bps\n0,2\n1,4\n2,0\n3,8\n", slot_seconds=slot_seconds)
    assert log.values.tolist() == rates


def test_an_outage_in_half_a_slot_halves_its_power(read):
    [log] = read("time,snr_db\n0,10\n1,-inf\n2,-999\n3,-200\n", slot_seconds=2)
    assert log.values == pytest.approx([10 * math.log10(5), -math.inf])


def test_each_user_gets_a_log_on_the_files_clock(read):
    logs = read("t,who,snr\n5,b,1\n6,b,2\n6,a,3\n7,a,\n8,a,4\n", map="time=t,user=who,snr_db=snr")
    assert [(log.user, log.values.tolist()) for log in logs] == [("a", [3, 3, 3, 4]), ("b", [1, 2])]


def test_a_folder_is_read_by_name_without_its_licences(tmp_path):
    files = {"b.up": "1\n", "a.csv": "time,gain_db\n0,-90\n"}
    files |= dict.fromkeys(["LICENSE.txt", "COPYING", "readme", ".DS_Store"], "words")
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    logs = read_radio(Scenario(channel=str(tmp_path)))
    assert [log.values.tolist() for log in logs] == [[-90], [12e6]]


def test_a_folder_without_logs_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no radio log"):
        read_radio(Scenario(channel=str(tmp_path)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "not a G-NetTrack log, a Mahimahi trace, or a table"),
        ("time,snr_db,rate_bps\n0,1,1\n", "choose one, as with --map"),
        ("time,rate_bps\n0,-1\n", "row 2, column rate_bps: '-1' is below 0"),
        ("time,snr_db\n0,good\n", "row 2, column snr_db: 'good' is not a number"),
        ("time,snr_db\n0,1\n1e9,1\n", "past the limit of 10,000,000"),
        (phone_log((0, "LTE", -200)), "no usable reading"),
        ("1\n2\n\n3.5\n", "line 4: '3.5'"),
        ("0\n0\n", "must end after millisecond 0"),
    ],
)
def test_a_bad_log_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
