"""From the words of the command line to Python values."""

from __future__ import annotations

import ast
import re
from argparse import ArgumentTypeError
from pathlib import Path
from typing import Any

_WORDS = {"true": True, "false": False, "none": None}
_PICTURES = (".png", ".svg", ".pdf")


def option(text: str) -> tuple[str, Any]:
    """Read NAME=VALUE, where the value is a number, a truth value, a list or else a word."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise ArgumentTypeError(f"expected NAME=VALUE, as in threshold=4, but got {text!r}")
    name = name.replace("-", "_")
    # Several options take the word "none"; only Python's own spelling is None.
    if value.lower() in _WORDS and value != "none":
        return name, _WORDS[value.lower()]
    try:
        return name, ast.literal_eval(value)
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return name, value


def column(text: str) -> str:
    """Read the name of a result column."""
    if not re.fullmatch(r"res_\w+\.\w+", text, re.ASCII):
        raise ArgumentTypeError(f"expected a name like res_line.loading_percent, but got {text!r}")
    return text


def count(text: str) -> int:
    """Read a whole number that is not negative."""
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a whole number from 0 up, but got {text!r}")
    return int(text)


def buses(text: str) -> list[int]:
    """Read bus numbers between commas."""
    try:
        return [int(word) for word in text.strip("[] ").split(",")]
    except ValueError:
        raise ArgumentTypeError(f"expected buses such as 2,6,9, but got {text!r}") from None


def word_or_buses(text: str) -> str | list[int]:
    """Read a keyword, or bus numbers."""
    return text if text[:1].isalpha() else buses(text)


def fault(text: str) -> tuple[str, Any, float, str]:
    """Read KIND:PLACE:ERROR[:PHASES]."""
    kind, *parts = text.split(":")
    phases = parts.pop().upper() if parts and parts[-1].isalpha() else "A"
    try:
        *place, error = parts
        if len(place) == 1:
            return kind, int(place[0]), float(error), phases
        table, element, *side = place
        return kind, (table, int(element), *side), float(error), phases
    except ValueError:
        forms = "vt:12:0.2, vt:12:0.05:ABC or ct:line:3:from:-0.2"
        raise ArgumentTypeError(f"expected a fault such as {forms}, but got {text!r}") from None


def picture(text: str) -> Path:
    """Read the name of a picture file."""
    if Path(text).suffix.lower() not in _PICTURES:
        raise ArgumentTypeError(f"the file must end in {', '.join(_PICTURES)}, but is {text!r}")
    return Path(text)
