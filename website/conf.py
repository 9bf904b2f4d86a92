"""Sphinx's settings. `sources.py` gathers the pages."""

import re
from typing import Any

from sphinx.application import Sphinx

from covpen_utils import __version__

project = html_title = "covpen"
release = __version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_argparse_cli",
    "sphinx-mathjax-offline",
]

nb_execution_mode = "off"
nb_merge_streams = True
myst_enable_extensions = ["attrs_inline", "colon_fence", "dollarmath"]
myst_heading_anchors = 6
myst_dmath_allow_labels = False
smartquotes_action = "D"  # dashes only: a quoted word is often a value to type

default_role = "py:obj"  # a name in backticks leads to its entry, if it has one
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types and shapes
autosummary_generate = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_google_docstring = False
napoleon_use_param = False  # arguments that share a description stay together
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_theme_options = {
    "light_css_variables": dict.fromkeys(
        ["color-brand-primary", "color-brand-content", "color-brand-visited"], "#01619a"
    ),
    "dark_css_variables": dict.fromkeys(
        ["color-brand-primary", "color-brand-content", "color-brand-visited"], "#6cbcee"
    ),
    "top_of_page_buttons": [],
}
html_static_path = ["static"]
html_css_files = ["site.css"]
html_js_files = ["site.js"]
html_copy_source = False
html_domain_indices = html_use_index = False
html_show_copyright = False
templates_path = ["templates"]


def _look_in_the_package(app: Sphinx, env: Any, node: Any, text: Any) -> Any:
    """Let a docstring link to a name from another module of the package."""
    if node["refdomain"] != "py":
        return None
    resolve, page = env.domains["py"].resolve_xref, node.get("refdoc", env.docname)
    for module in ("", "models.hooks.", "extensions.applied.inference.joint."):
        name = f"covpen_utils.{module}{node['reftarget']}"
        if link := resolve(env, page, app.builder, "obj", name, node, text):
            return link
    return None


def _keep_the_summary_whole(
    app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """Give an attribute an empty type. Napoleon takes the words before its first colon for one."""
    if kind in ("attribute", "property") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def _say_how_to_import(
    app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """Put the line that imports a function or a class below the summary in its entry."""
    if kind in ("function", "class", "exception"):
        module, _, own_name = name.rpartition(".")
        end = [*lines, ""].index("")
        lines[end:end] = [
            "",
            ".. container:: import",
            "",
            f"   ``from {module} import {own_name}``",
        ]


def _number_the_neighbours(
    app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any
) -> None:
    """Put a notebook's number before its title in Next and Previous, as the sidebar does."""
    for neighbour in filter(None, [context.get("next"), context.get("prev")]):
        if number := re.search(r"(?:^|/)(\d\d)_\w+\.html$", neighbour["link"]):
            neighbour["title"] = f"{number[1]} · {neighbour['title']}"


def setup(app: Sphinx) -> None:
    app.connect("missing-reference", _look_in_the_package)
    app.connect("autodoc-process-docstring", _keep_the_summary_whole, priority=0)
    app.connect("autodoc-process-docstring", _say_how_to_import, priority=900)  # after Napoleon
    app.connect("html-page-context", _number_the_neighbours)
