"""Sphinx's settings for `make docs`. The pages are plain Markdown, and the README is the front."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import torchrtr

project, release = "torchrtr", torchrtr.__version__
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "examples/README.md", "examples/*.py"]
source_suffix = {".md": "markdown", ".py": "markdown"}  # A script becomes a page that shows it.
exclude_patterns = [".*", "build", "runs"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"torchrtr {release}"
html_show_copyright = html_show_sourcelink = False
html_math_renderer = "mathml"


def complete(app, name, source):
    """Adds the menu from the README's table, the reference's entries and the scripts' pages."""
    if name == "README":
        pages = re.findall(r"^\| \[.+?\]\((\S+)\.md\) \|", source[0], re.MULTILINE)
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *pages, "```\n"])
    elif name == "docs/reference":
        source[0] = re.sub(r"^- `([\w.]+)`(.*(?:\n  .*)*)", entry, source[0], flags=re.MULTILINE)
    elif (path := app.env.doc2path(name)).suffix == ".py":
        source[0] = f"---\norphan: true\n---\n# {path.name}\n\n````python\n{source[0]}````\n"


def entry(item):
    *path, name = ["torchrtr", *item[1].split(".")]
    owner = getattr(torchrtr, path[1]) if path[1:] else torchrtr
    kind = "autoclass" if isinstance(getattr(owner, name), type) else "autofunction"
    lines = [f".. currentmodule:: {'.'.join(path)}", "", f".. {kind}:: {name}"]
    if members := re.findall(r"`(\w+)`", item[2]):
        lines += [f"   :members: {', '.join(members)}", "   :member-order: bysource"]
    return "\n".join(["```{eval-rst}", *lines, "```\n"])


def escape(app, what, name, thing, options, lines):
    """In a docstring's formulas, | and * are no markup."""
    is_example = False
    for k, line in enumerate(lines):
        is_example = line.lstrip().startswith(">>>") or (is_example and bool(line.strip()))
        if not is_example:
            lines[k] = re.sub(r"(`[^`]*`)|([|*])", lambda m: m[1] or "\\" + m[2], line)


def without_private_arguments(app, what, name, thing, options, signature, returned):
    return signature and re.sub(r", \*, _[^()]*\)$", ")", signature), returned


def as_mathml(writer, node):
    """Browsers draw MathML themselves, so reading needs no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("source-read", complete)
    app.connect("autodoc-process-docstring", escape, priority=400)  # Before Napoleon adds markup.
    app.connect("autodoc-process-signature", without_private_arguments)
    app.connect("build-finished", add_index)
