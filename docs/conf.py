"""Sphinx builds the manual with this: sphinx-build -W docs build/site"""

project = "xrlattice"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "xrlattice", False
myst_heading_anchors = 3
default_role = "literal"  # docstrings put names in single backticks
autodoc_default_options = {"members": True}
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_rtype = False
