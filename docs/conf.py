"""Sphinx's settings for the manual."""

project = "equipoise"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
myst_heading_anchors = 3
# The docstrings mark code as Markdown does.
default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_mock_imports = ["jax", "torch"]
napoleon_use_ivar = True
python_use_unqualified_type_names = True
