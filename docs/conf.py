"""How Sphinx makes the site from the repository's Markdown: `make docs`.

The README is the front page, and its section Documentation is the navigation.
"""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer

from whittle_edge import __version__

project = "whittle-edge"
release = __version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.md"]
exclude_patterns = [".*", "build", "site", "tests"]
extensions = ["myst_parser", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
highlight_language = "text"
smartquotes = False

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = html_use_index = html_show_copyright = False


def add_navigation(_app, name, source):
    """A group of pages for each row of the README's table: its first cell, and its links."""
    if name == root_doc:
        table = source[0].partition("## Documentation")[2]
        for caption, cell in re.findall(r"^\| ([^|]+) \| (\[.*) \|$", table, re.MULTILINE):
            links = re.findall(r"\[([^]]+)\]\(([^)]+)\.md\)", cell)
            entries = "".join(f"{title} <{page}>\n" for title, page in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def write_formula(writer, node):
    """As MathML, which browsers draw with no script and no font from the network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
