"""Settings for the website. Build it with `sphinx-build -W docs site`."""

from importlib.metadata import version as installed_version

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer

project = "casino-env"
release = installed_version(project)
copyright = "The casino-env contributors"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # Readers copy quoted values into their code.
default_role = "code"  # Docstrings put names between single backticks.

autodoc_typehints = "none"  # The docstrings describe each type in words.
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "imported-members": True,
    # Methods that come from our own base classes are shown, and those of these classes are not.
    "inherited-members": "object, BaseException, tuple, Env, VectorEnv, VecEnv, BaseCallback, "
    "BaseFeaturesExtractor, Module",
    # Only our own modules call these methods.
    "exclude-members": "chances, check_is_steady, cut_share, decay, decide, draw_from, floors, is_array, "
    "lacks, log_at_least, overshoot, pickled, reached_edges, scores, starting_at",
}
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"


def write_mathml(translator, node):
    """Browsers typeset MathML themselves, so the formulas need no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    translator.body.append(convert(node.astext(), display="block" if is_block else "inline"))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.add_lexer("csv", TextLexer)
