"""Sphinx settings. `make docs` builds the site into build/docs."""

from importlib.metadata import version as installed

project = "pymc-indirect"
release = installed(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_show_copyright = False
html_theme_options = {"page_width": "1150px", "body_max_width": "860px"}
