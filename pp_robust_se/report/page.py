"""Pages that work offline: the templates, and what they have in common."""

from __future__ import annotations

import html
from functools import cache
from typing import Any

import jinja2
import numpy as np
from numpy.typing import ArrayLike

Figure = dict[str, Any]  # plotly's "data" and "layout"

# Okabe and Ito's colours, which stay apart for colour-blind readers.
RED, ORANGE, BLUE, SKY, PURPLE, GREEN = (
    "#D55E00",
    "#E69F00",
    "#0072B2",
    "#56B4E9",
    "#CC79A7",
    "#009E73",
)


def render(template: str, **context: Any) -> str:
    """Fill a template, given as its text. It may extend "base.html"; all values are escaped."""
    return _environment().from_string(template).render(**context)


@cache
def _environment() -> jinja2.Environment:
    from plotly.offline import get_plotlyjs

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pp_robust_se.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["plotly_source"] = get_plotlyjs
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def plain(text: object) -> str:
    """Keep a text from being read as markup or as a placeholder, in a figure's labels."""
    return html.escape(str(text), quote=False).replace("%{", "%&#123;")


def numbers(values: ArrayLike, digits: int = 6) -> list[float | None]:
    """Round to some significant digits for a figure. What is not finite leaves a gap."""
    values = np.asarray(values, dtype=float).ravel()
    pairs = zip(values.tolist(), np.isfinite(values).tolist(), strict=True)
    return [float(f"{value:.{digits}g}") if finite else None for value, finite in pairs]
