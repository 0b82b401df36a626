"""Sphinx's settings for the manual's site: `make docs`."""

import os
import re

from docutils import nodes
from sphinx import addnodes

import jaxcon

project = "jaxcon"
release = jaxcon.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # so that links to sections are written as on GitHub

nb_execution_mode = os.environ.get("NOTEBOOKS", "force")
nb_execution_timeout = 600
nb_execution_raise_on_error = True

default_role = "code"
autodoc_typehints = "none"  # Most are pytrees, which the text describes better.
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxcon {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"  # prompts and outputs

# Modules and the version are named in the text, but have no entry to link to.
nitpick_ignore_regex = [("py:obj", r"jaxcon\.(__version__|plot|extend|interop\.\w+)")]
PUBLIC_NAME = re.compile(r"(?:jc|jaxcon)((?:\.\w+)+)(?:\(.*\))?")


def link_public_names(app, page):
    """Link code such as `jc.minimize` to the reference, so that the Markdown needs no markup."""
    for code in list(page.findall(nodes.literal)):
        name = PUBLIC_NAME.fullmatch(code.astext())
        if name and not isinstance(code.parent, nodes.reference | addnodes.pending_xref):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"jaxcon{name[1]}"}
            code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def illustrate_gallery(app, page, name):
    """Put each notebook's last plot into the gallery's link to it."""
    if name != "gallery":
        return
    for link in list(page.findall(nodes.reference)):
        notebook = link.get("refuri", "").removesuffix(".html")
        if notebook.startswith("notebooks/"):
            plots = list(app.env.get_doctree(notebook).findall(nodes.image))
            link[:0] = [plot.deepcopy() for plot in plots[-1:]]


def setup(app):
    app.connect("doctree-read", link_public_names)
    app.connect("doctree-resolved", illustrate_gallery)
