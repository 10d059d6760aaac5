"""MATPOWER's .m and .mat files."""

from __future__ import annotations

import itertools
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.text import (
    FilePath,
    decode,
    position,
    quote,
    read_bytes,
    unix_line_ends,
    warn_of_code_page,
)

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from pp_se_adapters.matpower.case import CaseError
    from pp_se_adapters.matpower.matlab.interpreter import Origin, Workspace

_FORMAT_1 = ("baseMVA", "bus", "gen", "branch")
_CELL = re.compile(r"\.\.\.[^\n]*+|([^\s,;\]]++)")


def read_matpower(
    path: FilePath,
    *,
    dcline: bool = False,
    f_hz: float = 50.0,
    default_kv: float = 100.0,
    encoding: str | None = None,
) -> pandapowerNet:
    """Read a MATPOWER case as a pandapower net that has the same power flow.

    A .m file is interpreted, never executed.

    Parameters
    ----------
    path : str or path-like
        A .m file of case format 1 or 2, or a .mat file up to version 7.
    dcline : bool
        Whether to include the case's DC lines. MATPOWER leaves them out unless asked, too.
    f_hz : float
        The net's frequency. It scales the lines' capacitances and changes no result.
    default_kv : float
        The rated voltage of buses whose baseKV is 0. It affects only values in kA and ohms.
    encoding : str, optional
        The encoding of a .m file that has no byte-order mark and is not UTF-8.

    Returns
    -------
    pandapowerNet
        Bus indices are the case's bus numbers, and ``res_bus`` holds its VM and VA. The columns
        ``branch_row`` (line, trafo) and ``gen_row`` (ext_grid, gen, sgen) give each element's row
        in the case, counted from 1.

    Raises
    ------
    FileFormatError
        If the file cannot be read, holds a statement that is not understood, or is no valid case.

    Examples
    --------
    >>> import pp_robust_se as rse
    >>> with open("pair.m", "w") as file:
    ...     print("mpc.version = '2'; mpc.baseMVA = 100;", file=file)
    ...     print("mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9;", file=file)
    ...     print("           2 1 40 9 0 0 1 1 0 110 1 1.1 0.9];", file=file)
    ...     print("mpc.gen = [1 0 0 99 -99 1 100 1 99 0];", file=file)
    ...     print("mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1];", file=file)
    >>> rse.read_matpower("pair.m").load.p_mw.tolist()
    [40.0]
    """
    from pp_se_adapters.matpower.case import CaseError, checked_case
    from pp_se_adapters.matpower.matlab import matfile
    from pp_se_adapters.matpower.matlab.interpreter import Workspace, interpret
    from pp_se_adapters.matpower.matlab.syntax import MatlabError

    data = read_bytes(path)
    text, guessed = "", None
    origins: dict[str, Origin] = {}
    try:
        if matfile.is_matfile(data) or Path(path).suffix.lower() == ".mat":
            workspace = Workspace(None, matfile.load(data), {})
        else:
            text, guessed = decode(data, path, encoding)
            text = unix_line_ends(text)
            workspace = interpret(text)
        fields, origins = _case_fields(workspace, path)
        case = checked_case(fields, dcline=dcline, lowest_bus=1)

        from pp_se_adapters.matpower.network import (
            build_net,  # imports pandapower, which a bad file need not wait for
        )

        net = build_net(case, name=Path(path).stem, f_hz=f_hz, default_kv=default_kv)
    except MatlabError as error:
        place = () if error.at is None else position(text, error.at)
        raise FileFormatError(error.cause, path, *place) from None
    except CaseError as error:
        place = position(text, _offset(error, origins, text)) if error.field in origins else ()
        raise FileFormatError(error.cause, path, *place) from None
    if guessed:
        names = itertools.chain.from_iterable(case.names.values())
        if example := next((name for name in names if name and not name.isascii()), None):
            warn_of_code_page(path, guessed, example)
    return net


def _case_fields(workspace: Workspace, path: FilePath) -> tuple[dict[str, Any], dict[str, Origin]]:
    """Pick the case out of a file's variables, with the place where each field was set."""
    outputs, variables, origins = workspace
    if outputs is None:
        cases = [
            name for name, item in variables.items() if isinstance(item, dict) and "bus" in item
        ]
        if not cases:
            return variables, {key[0]: at for key, at in origins.items() if len(key) == 1}
        if len(cases) > 1 and "mpc" not in cases:
            raise FileFormatError(f"there are {len(cases)} cases, and none is named mpc.", path)
        outputs = ["mpc" if "mpc" in cases else cases[0]]
    for name in outputs[:1]:
        if name not in variables:
            raise FileFormatError(f"the function returns {quote(name)}, but never sets it.", path)
        if isinstance(variables[name], dict):
            own = {key[1]: at for key, at in origins.items() if len(key) == 2 and key[0] == name}
            return variables[name], own
    if len(outputs) < len(_FORMAT_1):
        raise FileFormatError(
            "this is not a MATPOWER case: its function returns neither a struct nor "
            "[baseMVA, bus, gen, branch].",
            path,
        )
    named = {key: name for key, name in zip(_FORMAT_1, outputs, strict=False) if name in variables}
    return (
        {key: variables[name] for key, name in named.items()},
        {key: origins[name,] for key, name in named.items() if (name,) in origins},
    )


def _offset(error: CaseError, origins: dict[str, Origin], text: str) -> int:
    """Find the cell that an error is about, or else the statement that set its matrix."""
    origin = origins[error.field]
    if error.row is None or error.row >= len(origin.rows):
        return origin.at
    start = origin.rows[error.row]
    cells = (match.start() for match in _CELL.finditer(text, start) if match[1])
    at = next(itertools.islice(cells, error.column, None), start)
    # With an expression before the cell, words and cells need not be the same.
    return start if re.search(r"[;(\[%]|[-+*/^:]\s", text[start:at]) else at
