"""Settings of the manual's site. Build it with ``make docs``."""

project = html_title = "jaxenc"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_show_sourcelink = False
html_static_path, html_css_files = ["_static"], ["wrap.css"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebook is stored with its outputs, by ``make notebook``.
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
