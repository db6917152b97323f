import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "cortorch"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "gallery", "mathml", "notebooks"]
html_math_renderer = "mathml"
autodoc_default_options = {"members": True, "exclude-members": "extra_repr"}
autodoc_inherit_docstrings = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_typehints_format = "short"
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
napoleon_custom_sections = ["Shape"]
napoleon_use_ivar = True
html_theme = "furo"
html_title = "cortorch"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
