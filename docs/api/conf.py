project = "cortorch"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
autodoc_default_options = {"members": True, "exclude-members": "extra_repr"}
autodoc_inherit_docstrings = False
autodoc_typehints_format = "short"
default_role = "code"
napoleon_custom_sections = ["Shape"]
napoleon_use_ivar = True
