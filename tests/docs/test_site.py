"""The reference is that of the code, and the site builds and works with no network."""

import functools
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support import ROOT, execute, wait_for, write

pytestmark = pytest.mark.slow


def build(source, site):
    return execute("python", "-m", "sphinx", "-qW", "-c", ROOT / "docs", source, site)


def test_the_committed_reference_is_what_the_code_gives(tmp_path):
    done = execute("python", "-m", "docs.generate", tmp_path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    made, committed = (
        {page.name: page.read_text(encoding="utf-8") for page in folder.glob("*.md")}
        for folder in (tmp_path, ROOT / "docs" / "reference")
    )
    assert made == committed, "run `make docs`, and commit docs/reference"


@pytest.mark.parametrize("link", ["docs/gone.md", "docs/there.md#gone", "examples/gone.py"])
def test_a_broken_link_fails_the_build(tmp_path, link):
    (tmp_path / "docs").mkdir()
    write(tmp_path / "docs" / "there.md", "# There\n")
    pages = "## Documentation\n\n| Topic | Pages |\n|-|-|\n| All | [There](docs/there.md) |\n"
    write(tmp_path / "README.md", f"# Front\n\nA [link]({link}).\n\n{pages}")
    done = build(tmp_path, tmp_path / "site")
    assert (done.returncode, done.stderr.count("WARNING"), "gone" in done.stderr) == (1, 1, True)


@pytest.fixture
def site(tmp_path):
    done = build(ROOT, tmp_path)
    assert done.returncode == 0, done.stderr
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_a_reader_finds_a_page_and_sees_its_formulas_and_pictures_offline(site, browser):
    def found(selector):
        return browser.find_elements("css selector", selector)

    browser.get(site)
    assert "Glossary" in [link.text for link in found(".sidebar-tree a")]
    found(".sidebar-search")[0].send_keys("outbid weakness\n")
    wait_for(lambda: found("ul.search a[href*=tutorial-policy]"))[0].click()
    assert wait_for(lambda: found("math[display=block] msup"))[0].size["height"] > 0
    wait_for(lambda: all(picture.get_property("naturalWidth") for picture in found("article img")))
    loaded = browser.execute_script("return performance.getEntriesByType('resource')")
    assert loaded
    assert [each["name"] for each in loaded if not each["name"].startswith(site)] == []
