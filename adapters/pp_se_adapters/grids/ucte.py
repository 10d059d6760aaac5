"""A UCTE-DEF file, through pandapower's converter."""

from __future__ import annotations

import tempfile
import unicodedata
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.grids.references import add_references
from pp_se_adapters.tables.cell_numbers import parse_number
from pp_se_adapters.text import FilePath, decode, quote, read_bytes, some, unix_line_ends, warn

Records = dict[str, list[tuple[int, str]]]  # by block: each line's number and text

_BLOCKS = ("N", "L", "T", "R", "TT", "E")
# Where each block has its numbers.
_NUMBERS = {
    "N": ((22, 23), (24, 25), (26, 32), (33, 40), (41, 48), (49, 56), (57, 64)),
    "L": ((20, 21), (22, 28), (29, 35), (36, 44), (45, 51)),
    "T": ((20, 21), (22, 27), (28, 33), (34, 39), (40, 46), (47, 53), (54, 62), (63, 69), (70, 76)),
    "R": ((20, 25), (26, 28), (29, 32), (33, 38), (39, 44), (45, 50), (51, 53), (54, 57)),
}
_STATUSES = {"L": "012789", "T": "0189"}


def read_ucte(path: FilePath, encoding: str | None = None) -> Any:
    """Return the net of a file. What the converter leaves out draws a warning."""
    from pandapower.converter.ucte.from_ucte import from_ucte

    lines = unix_line_ends(decode(read_bytes(path), path, encoding).content).split("\n")
    records, text = _records(lines, path)
    _check(records, path)
    with tempfile.TemporaryDirectory() as folder:
        (clean := Path(folder, "grid.uct")).write_text(text, "ascii")
        try:
            net = from_ucte(str(clean))
        except Exception as error:  # the converter lets through whatever pandas meets
            raise FileFormatError(f"pandapower cannot convert it: {error!r}", path) from error
    net.name = Path(path).stem
    net.trafo["df"] = net.trafo["df"].astype(float).where(lambda df: df > 0, 1.0)
    for table, pattern in ((net.impedance, "^[gb][ft]_pu$"), (net.trafo, "^(pfe_kw|i0_percent)$")):
        blank = table.filter(regex=pattern)  # pandapower 3.1 leaves these NaN
        table[blank.columns] = blank.astype(float).fillna(0.0)
    _mend_charging(net, records)
    _warn_of_losses(records, path)
    add_references(net, path)
    return net


def _records(lines: list[str], path: FilePath) -> tuple[Records, str]:
    """Sort lines into blocks. Also return them as ASCII, with zeros for a node's blank powers."""
    records: Records = defaultdict(list)
    block, kept = "", []
    for number, line in enumerate(lines, 1):
        plain = (unicodedata.normalize("NFD", letter)[0] for letter in line.rstrip())
        line = "".join(letter if letter.isascii() else "_" for letter in plain)
        if line.startswith("##"):
            word = line[2:].strip()
            is_zone = block == "N" and (word[:1] == "Z" or len(word) == 2) and word != "TT"
            block = "N" if is_zone else "C" if word[:1] == "C" else word
            if block not in ("C", *_BLOCKS):
                records["unknown"].append((number, line))
        elif not line or not block:
            continue
        else:
            for start, end in _NUMBERS["N"][3:] if block == "N" else ():
                if not line[start:end].strip():  # the converter would drop the node's other power
                    line = line[:start].ljust(start) + "0".rjust(end - start) + line[end:]
            records[block].append((number, line))
        if block in _BLOCKS:
            kept.append(line)
    if not records["N"]:
        raise FileFormatError("this is no UCTE file: it has no nodes below a line ##N.", path)
    return records, "\n".join(["##C 2007.05.01", *kept, ""])


def _check(records: Records, path: FilePath) -> None:
    nodes: dict[str, int] = {}
    for number, line in records["N"]:
        if nodes.setdefault(line[:8], number) != number:
            cause = f"the node {quote(line[:8])} is also that of line {nodes[line[:8]]}."
            raise FileFormatError(cause, path, number, 1)
    for block, spans in _NUMBERS.items():
        for number, line in records[block]:
            for start in (0, 9) if block != "N" else ():
                if (node := line[start : start + 8]) not in nodes:
                    raise FileFormatError(
                        f"there is no node {quote(node)}.", path, number, start + 1
                    )
            for start, end in spans:
                cell = line[start:end].strip()
                if (
                    parse_number(cell, ".") is None
                    or " " in cell
                    or line[start - 1 : start].strip()
                ):
                    cause = f"columns {start + 1} to {end} need a number, but hold {quote(cell)}."
                    raise FileFormatError(cause, path, number, start + 1)
            if block in _STATUSES and (line[20:21] or " ") not in _STATUSES[block]:
                cause = f"the status must be one of {', '.join(_STATUSES[block])}."
                raise FileFormatError(cause, path, number, 21)


def _number(line: str, start: int, end: int) -> float:
    return float(line[start:end].strip() or 0)


def _mend_charging(net: Any, records: Records) -> None:
    """Equivalent lines become the first impedances, whose charging the converter misreads."""
    lines = [line for _, line in records["L"] if line[20] in "19" or _number(line, 29, 35) < 0]
    rows = net.impedance.index[: len(lines)]
    kv = net.bus["vn_kv"][net.impedance["from_bus"][rows]].to_numpy(float)
    siemens = 1e-6 * np.array([_number(line, 36, 44) for line in lines])
    for end in "ft":
        net.impedance.loc[rows, f"b{end}_pu"] = siemens / 2 * kv**2 / net.impedance["sn_mva"][rows]


def _warn_of_losses(records: Records, path: FilePath) -> None:
    transformers = {line[:19] for _, line in records["T"]}
    regulated = {line[:19] for _, line in records["R"]}

    def is_impedance(line: str) -> bool:
        has_core = _number(line, 54, 62) or _number(line, 63, 69)
        return line[6] == line[15] and line[:19] not in regulated and not has_core

    for what, rows in (
        ("blocks of an unknown kind", records["unknown"]),
        ("the tables of impedance by tap position (##TT)", records["TT"]),
        (
            "tap changers of no transformer",
            [r for r in records["R"] if r[1][:19] not in transformers],
        ),
        (
            "the ratios of unregulated transformers within one voltage level",
            [
                r
                for r in records["T"]
                if is_impedance(r[1]) and _number(r[1], 22, 27) != _number(r[1], 28, 33)
            ],
        ),
        (
            "the impedances of busbar couplers",
            [r for r in records["L"] if r[1][20] in "27" and _number(r[1], 29, 35)],
        ),
    ):
        if rows:
            lines = some([str(number) for number, _ in rows], 5)
            warn(f"{path}: pandapower's converter leaves out {what} (line {lines}).")
