"""Sphinx settings. `make docs` builds the site into build/docs."""

import shutil
import sys
from importlib.metadata import version as installed
from pathlib import Path

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS))

import reference_pages  # noqa: E402

project = "pymc-indirect"
release = installed(project)
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks keep their outputs, so that the repository shows them too

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autosummary_generate = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_copyright = False
html_show_sourcelink = False
html_static_path = ["static"]
html_css_files = ["tables.css"]

# Sphinx reads nothing outside its folder, so the notebooks are copied in, beside the generated reference.
for folder in ("notebooks", "api"):
    shutil.rmtree(DOCS / folder, ignore_errors=True)
    (DOCS / folder).mkdir()
for notebook in (DOCS.parent / "examples").glob("*.ipynb"):
    shutil.copy(notebook, DOCS / "notebooks")
reference_pages.write(DOCS / "api")
