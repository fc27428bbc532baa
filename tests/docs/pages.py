"""The manual's pages, and the fenced blocks in them."""

import re
import shlex
from typing import NamedTuple

from tests.support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = [page for page in PAGES if page.name.startswith("tutorial-")]


class Block(NamedTuple):
    language: str
    text: str
    remark: str
    """The HTML comment on the line above, if there is one."""

    @property
    def file(self):
        """The name in a first line such as `# work.py`."""
        named = re.match(r"# ([\w/-]+\.(?:py|toml))\b", self.text)
        return named and named[1]

    @property
    def commands(self):
        """The words of each line of a shell block."""
        lines = self.text.replace("\\\n", " ").splitlines() if self.language == "sh" else ()
        return [words for line in lines if (words := shlex.split(line, comments=True))]

    def save(self, folder, text=None):
        path = folder / (self.file or "example.py")
        path.parent.mkdir(exist_ok=True)
        path.write_text(text or self.text, encoding="utf-8")
        return path


def blocks(page):
    pattern = r"^(?:<!-- ([^\n]*?) -->\n+)?```(\w*)\n(.*?)^```"
    found = re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [Block(language, text, remark) for remark, language, text in found]


def prose(page):
    text = page.read_text(encoding="utf-8")
    return re.sub(r"^```.*?^```", "", text, flags=re.DOTALL | re.MULTILINE)
