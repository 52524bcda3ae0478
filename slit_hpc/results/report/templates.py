"""The Jinja2 environment that makes every HTML page. It escapes each value that a template shows.

A template lies beside the code that uses it, and is named by its path within the package, such as
"results/report/page.html". A whole page extends "results/report/base.html", and
"results/report/macros.html" has the parts that pages share.
"""

import functools
import re
from base64 import b64encode

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from slit_hpc.version import __version__


def render(template: str, /, **values: object) -> str:
    """Return the HTML of a template, filled with the given values."""
    return _environment().get_template(template).render(values)


@functools.cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("slit_hpc", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(prose=_prose, data_url=_data_url)
    environment.globals["version"] = __version__
    return environment


def _prose(text: str) -> Markup:
    """Escape a sentence, and set whatever stands between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def _data_url(content: bytes, media_type: str) -> str:
    """Return a URL that holds a whole file, so that the page needs no other."""
    return f"data:{media_type};base64,{b64encode(content).decode()}"


def with_minus_signs(number: str) -> str:
    """Replace the hyphens of a formatted number by minus signs."""
    return number.replace("-", "−")
