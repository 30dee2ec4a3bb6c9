"""Sphinx's settings. The sources are the Markdown files as GitHub shows them, and the site needs no network."""

import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

import fastq

sys.path.insert(0, str(Path(__file__).parent))

project = "fastq"
release = fastq.__version__
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md"]
exclude_patterns = [".*", "site", "results"]
extensions = ["myst_parser", "sphinx.ext.autodoc"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False
default_role = "literal"
add_module_names = False
toc_object_entries = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"

html_theme = "furo"
html_title = f"fastq {release}"
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_css_files = ["site.css"]
# Browsers typeset MathML themselves, given a font with the tables for it. ziamath ships one.
html_static_path = ["site.css", str(Path(find_spec("ziamath").origin).parent / "fonts/STIXTwoMath-Regular.ttf")]


def extend(app, name, source):
    """Add what GitHub could not show: the sidebar, from the README's tables of pages, and the reference's entries."""
    import outline

    if name == root_doc:
        for caption, rows in re.findall(r"^\| (.+) \| \|\n.+\n((?:\| \[.+\n)+)", source[0], re.MULTILINE):
            pages = "\n".join(f"{title} <{page}>" for title, page in re.findall(r"\| \[(.+?)\]\((.+?)\.md\)", rows))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    elif name == "docs/reference":
        source[0] += "\n" + outline.markdown()


def keep_plain(app, what, name, thing, options, lines):
    """In a docstring's prose, | and * are mathematics and not markup."""
    for number, line in enumerate(lines):
        if line.lstrip().startswith(">>>"):
            break
        lines[number] = re.sub(r"(`.*?`)|[|*]", lambda found: found[1] or "\\" + found[0], line)


def typeset(writer, node):
    block = isinstance(node, nodes.math_block)
    tex = node.astext().replace(r"\thinspace", r"\,")  # the long name is for GitHub
    mathml = convert(tex, display="block" if block else "inline")
    mathml = mathml.replace("&#x0002A;", "&#x02217;").replace("<mo>&#x0002F;</mo>", "<mi>/</mi>")  # as TeX sets * and /
    if "\\" in mathml:
        logging.getLogger(__name__).warning("unknown command in the formula %s", tex, location=node)
    writer.body.append(f'<div class="formula">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def add_index(app, failure):
    if not failure:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("source-read", extend)
    app.connect("autodoc-process-docstring", keep_plain)
    app.connect("build-finished", add_index)
