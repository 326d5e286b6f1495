"""The site: `sphinx-build -W docs docs/_build`."""

import jax_oblivious

project, release = "jax-oblivious", jax_oblivious.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "sphinx_book_theme"
exclude_patterns = ["_build"]
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True


def _skip_field(app, what, name, obj, skip, options):
    """A named tuple's fields are described under its Attributes."""
    return skip or (obj.__doc__ or "").startswith("Alias for field") or None


def setup(app):
    app.connect("autodoc-skip-member", _skip_field)
