"""Sphinx's settings. The source folder is the project's root, so that links work here as they do in the repository."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]

project = "FLARE"
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
default_role = "code"
highlight_language = "text"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
html_theme = "furo"
html_title = "FLARE"
html_show_copyright = False


def _folders_as_text(_app, name, source):
    """A folder of the repository has no page, so a link to one that exists becomes plain text."""
    here = (ROOT / name).parent
    source[0] = re.sub(r"\[([^]]*)\]\(([^)]+)\)", lambda link: link[(here / link[2]).is_dir()], source[0])


def _literal_marks(_app, _what, _name, _object, _options, lines):
    """Outside backticks, the stars and bars of docstrings are shapes and norms, and no markup."""
    lines[:] = [re.sub(r"`[^`]*`|\\.|\*\*\w+\*\*|([*|])", lambda m: "\\" * bool(m[1]) + m[0], line) for line in lines]


def _unlisted_pages(app, name, source):
    """Add the pages that the index does not list to its end."""
    if name == root_doc:
        listed = {f"docs/{line}" for line in source[0].splitlines()} | {root_doc, "README"}
        if others := "".join(f"/{page}\n" for page in sorted(app.env.found_docs - listed)):
            source[0] += f"\n```{{toctree}}\n:caption: More\n:maxdepth: 1\n\n{others}```\n"


def setup(app):
    app.connect("source-read", _unlisted_pages)
    app.connect("source-read", _folders_as_text)
    app.connect("autodoc-process-docstring", _literal_marks, priority=400)
