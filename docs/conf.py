"""The manual as a site: sphinx-build -W docs OUT"""

import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path[:0] = [str(HERE / "_extensions"), str(HERE.parent)]

from cvxsens import __version__  # noqa: E402

project = "cvxsens"
release = __version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinxcontrib.katex",
    "repository_pages",
    "public_names",
    "folded_answers",
]
exclude_patterns = ["_build", "_static", "**/.ipynb_checkpoints"]

# The notebooks are stored with their outputs, and notebooks/run.py is what executes them.
nb_execution_mode = "off"
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
# Then, as on GitHub, "from $1,154 to $1,165" is not a formula.
myst_dmath_allow_space = False
myst_dmath_allow_digits = False
smartquotes_action = "D"

default_role = "py:obj"
autosummary_generate = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 100

# The extension ships KaTeX's scripts, but would fetch its styles and fonts. These are those of KaTeX 0.16.22.
katex_css_path = "katex/katex.min.css"
katex_options = "throwOnError: false,"

html_theme = "furo"
html_title = f"cvxsens {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
html_theme_options = {"light_css_variables": {"color-brand-primary": "#08457e", "color-brand-content": "#0b5cad"}}
