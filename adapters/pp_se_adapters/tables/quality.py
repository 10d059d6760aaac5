"""Quality codes, and the words that historians put in place of a value."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable

from pp_se_adapters.text import quote

Code = str | int
GoodCodes = Code | Iterable[Code] | None
Judge = Callable[[str], bool]

QUALITY_TITLE = re.compile(
    r"(?:opc|data|value)?(?:quality|qualität|qualitaet|qual)(?:code|flags?|detail|string)?"
    r"|validity|dataintegrity"
)
_MARKER_WORDS = """
access denied, arc off-line, bad, bad data, bad input, bad narg, bad output, bad quality, bad total,
bad value, calc failed, calc off, calc overflow, calc timeout, comm error, comm fail, comm failure,
comm lost, configure, data gap, dcs failed, doubtful, equip fail, err, error, fail, failed, fehler,
future data unsupported, i/o timeout, inf, infinity, inp outrange, intf shut, invalid, invalid data,
invalid float, keine daten, missing, n/a, nan, nan(ind), neginf, no data, no events found,
no good data, no lab data, no more values, no result, no sample, no value, none, not connect,
not connected, not converged, not found, null, offline, out of serv, out of service, over range,
over ucl, overflow, overflow_st, posinf, pt created, questionable, scan off, scan timeout,
set to bad, shutdown, snapfix, stale, substituted, tag not found, timeout, uncertain, undefined,
under lcl, under range, underflow, ungültig, unit down, unknown, wrong type, #div/0, #n/a, #name,
#null, #num, #nv, #ref, #value, #wert, #zahl, #bezug, 1.#ind, 1.#inf, 1.#qnan, 1.#snan
"""
_MARKERS = frozenset(re.sub(r"[^\w#]|_", "", marker) for marker in _MARKER_WORDS.split(","))
# Only dashes, stars or question marks; PI's errors; OPC UA's and Ignition's states; "Bad Offline".
_MARKER_FORMS = re.compile(
    r"[-\u2013\u2014*?\u221e]+|#{2,}|\\N|\[-\d+\] \D.*|(?i:bad|uncertain|error)[_:( -]+[A-Za-z].*"
    r"|(?:Bad|Uncertain)[A-Z]\w+"
)
_GOOD = re.compile(r"(?:good|gut\b|ok\b|valid\b|gültig|normal\b|no ?error)|g$")
_BAD = re.compile(
    r"(?:bad|uncertain|questionable|doubtful|suspect|invalid|error|fail|stale|not ?(?:good|ok|valid"
    r"|topical|renewed)|nok|manual|estimated|substitut|schlecht|unsicher|ungültig|gestört|ersatz)"
    r"|[bu]$"
)
_TRUTHS = {"true": True, "yes": True, "wahr": True, "false": False, "no": False, "falsch": False}
_TRUE_IS_GOOD = ("good", "isgood", "valid", "isvalid", "ok")
_TRUE_IS_BAD = ("questionable", "isquestionable", "bad", "isbad", "invalid")
FLAG_TITLES = (*_TRUE_IS_GOOD, *_TRUE_IS_BAD)
_ADVICE = "Name the good codes with quality=, or pass quality='ignore'."


class QualityError(Exception):
    """What `code` means cannot be told."""

    def __init__(self, cause: str, code: str) -> None:
        super().__init__(f"{cause} {_ADVICE}")
        self.code = code


def is_marker(text: str) -> bool:
    """Tell whether a text is one that a historian or spreadsheet writes for a missing value."""
    return re.sub(r"[^\w#]|_", "", text.casefold()) in _MARKERS or bool(
        _MARKER_FORMS.fullmatch(text)
    )


def quality_word(text: str) -> bool | None:
    """Tell whether a word means good or bad; None if it is no such word."""
    word = unicodedata.normalize("NFKC", text).casefold().lstrip("-0123456789:([ ")
    if _GOOD.match(word):
        return True
    return False if _BAD.match(word) or is_marker(text) else None


def quality_number(text: str) -> int | None:
    """Return a code's number, which may be hexadecimal."""
    if match := re.fullmatch(r"(-?[0-9]{1,18})(?:[.,]0*)?%?", text):
        return int(match[1])
    match = re.fullmatch(r"(?:0x|16#)([0-9a-f]{1,8})|0*(c[0-9a-f])", text.lower())
    return int(match[1] or match[2], 16) if match else None


def make_judge(title: str, good: GoodCodes, batches: Iterable[Iterable[str]]) -> Judge:
    """Return what tells whether a code is good.

    `batches` has the column's codes from its start. It is read only as far as is needed to tell
    what its numbers mean, and only if a number turns up.
    """
    codes = [good] if isinstance(good, Code) else list(() if good is None else good)
    words = {str(code).casefold() for code in codes}
    numbers = {quality_number(word) for word in words} - {None}
    is_flag = title in FLAG_TITLES
    schemes: list[Callable[[int], bool]] = []

    def judge(text: str) -> bool:
        word, number = text.casefold(), quality_number(text)
        if not text or word in ("null", "nan") or "ignore" in words:
            return True
        if is_flag and (word in _TRUTHS or number is not None):
            return _TRUTHS.get(word, bool(number)) == (title in _TRUE_IS_GOOD)
        if words:
            is_named = number in numbers or not words.isdisjoint((word, re.split(r"\W|_", word)[0]))
            return is_named or bool(quality_word(text))
        if number is not None:
            if not schemes:
                schemes.append(_scheme(batches, text, title))
            return schemes[0](number)
        if (verdict := _TRUTHS.get(word, quality_word(text))) is None:
            raise QualityError(f"the quality {quote(text)} is neither good nor bad.", text)
        return verdict

    return judge


def _scheme(batches: Iterable[Iterable[str]], example: str, title: str) -> Callable[[int], bool]:
    seen: set[int] = set()
    for batch in batches:
        seen |= {number for text in batch if (number := quality_number(text)) is not None}
        if any(_opc_status(code) == 128 or 192 <= _opc_status(code) < 224 for code in seen):
            return lambda code: _opc_status(code) >= 128  # 128 is WinCC's good
    if 100 in seen and seen <= {0, 100}:  # GE's percentage
        return lambda code: code == 100
    is_telling = len(seen) > 1 or title == "status"
    if 0 in seen and is_telling and all(code <= 0 or code >= 2**30 for code in seen):
        return lambda code: code == 0  # PI's status, and OPC UA's
    listed = ", ".join(map(str, sorted(seen)[:8]))
    cause = f"the quality codes are {listed}, and historians differ on which of them are good."
    raise QualityError(cause, example)


def _opc_status(code: int) -> int:
    """Return OPC's low byte. Its history server sets high bits; 256 and up are Ignition's own."""
    return code & 0xFF if 0 <= code < 2**30 and not code & 0xFF00 else 0
