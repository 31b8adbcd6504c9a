"""The manual as a site: `sphinx-build -W docs build/site`."""

import re

from docutils import nodes
from sphinx import addnodes

import jtwophase

project, release = "jtwophase", jtwophase.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

# Their constructors are private.
RESULTS = {"Anticipation", "Design", "Fit", "Prediction"}


def hide_constructors(app, what, name, thing, options, signature, returns):
    return ("", None) if name.removeprefix("jtwophase.") in RESULTS else None


def allow_plurals(app, what, name, thing, options, lines):
    """reStructuredText needs an escaped space between a closing backtick and a letter."""
    lines[:] = [re.sub(r"(`\w+`)(?=s\b)", r"\1\\ ", line) for line in lines]


def link_names(app, tree):
    """Make each `jt.name` in the text a link to the reference."""
    for literal in list(tree.findall(nodes.literal)):
        name = re.fullmatch(r"jt\.([A-Za-z]\w*)", literal.astext())
        if name and not isinstance(literal.parent, nodes.reference | addnodes.pending_xref):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"jtwophase.{name[1]}"}
            literal.replace_self(addnodes.pending_xref("", literal.deepcopy(), **target))


def setup(app):
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("autodoc-process-docstring", allow_plurals)
    app.connect("doctree-read", link_names)
