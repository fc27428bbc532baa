"""TOML files as editors save them."""

import pytest

from whittle_common.base.errors import InputError
from whittle_common.readers.toml import read_toml

CLEAN = "# Zoë's run\nusers = 5\ntasks = 'C:\\new\\Zoë\xa01.csv'\n"


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        *(CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r")),
        CLEAN.replace(" =", "\xa0=").encode(),
    ],
)
def test_a_saved_form_reads_like_the_clean_file(tmp_path, saved):
    (path := tmp_path / "run.toml").write_bytes(saved)
    assert read_toml(str(path)) == {"users": 5, "tasks": "C:\\new\\Zoë\xa01.csv"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("policy = \u201cedf\u201d", "curly quotation marks"),
        (r'tasks = "C:\Users\me.csv"', "Windows path"),
        (r'tasks = "data\tasks.csv"', "Windows path"),
        ("policy = edf", 'needs "quotation marks"'),
        ("alpha = 2,5", "decimal point"),
        ("users = 6", "set twice"),
        ("cpu_ghz = [1,", "invalid value"),
        ('tasks = "Иван.csv"', "save the file as UTF-8"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, line, message):
    (path := tmp_path / "run.toml").write_bytes(f"users = 5\n{line}\n".encode("cp1251"))
    with pytest.raises(InputError, match=rf"run\.toml, line 2: .*{message}"):
        read_toml(str(path))
