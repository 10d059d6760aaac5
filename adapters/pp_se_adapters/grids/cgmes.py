"""A set of CGMES files, through pandapower's converter."""

from __future__ import annotations

import importlib.util
import io
import re
import tempfile
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.grids.references import add_references
from pp_se_adapters.text import FilePath, opened, quote, some, warn

MAX_SET_BYTES = 4 * 2**30
_SUFFIXES = (".xml", ".rdf", ".zip")
_PROFILE = re.compile(r"(?<![A-Z])(?:EQ|TP|SSH|SV|GL|DL|DY|OP|SC)(?![A-Z]).*")
_BOUNDARY = re.compile(r"(?<![A-Z])(?:EQ|TP)?_?BD(?![A-Z])|BOUNDARY")
_ONCE_IN_SSH = ("Terminal", "EnergyConsumer", "ConformLoad", "SynchronousMachine")
_MERE_NODES = ("BusbarSection", "Junction")


def read_cgmes(path: FilePath) -> Any:
    """Return the net of a zip file, a directory, or an XML file with its other profiles beside it.

    Equipment that the converter leaves out draws a warning.
    """
    if not importlib.util.find_spec("lxml"):
        raise FileFormatError(
            "reading CGMES files needs lxml. Install the `cgmes` extra "
            '(pip install ".[cgmes]", or pip install lxml).',
            path,
        )
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict
    from pandapower.converter.cim.cim_classes import CimParser

    with tempfile.TemporaryDirectory() as folder:
        files, version = _unpack(Path(path), Path(folder))
        parser = CimParser(cgmes_version=version)
        for name, file in files.items():
            try:
                parser.parse_files([str(file)])
            except Exception as error:  # of lxml, or a plain Exception of pandapower's
                cause = re.sub(r" \(\S+, line \d+\)$", "", str(error))
                raise FileFormatError(f"{name} is no CGMES profile: {cause}", path) from error
    equipment, idle = _equipment(parser.get_cim_dict(), path), _idle(parser.get_cim_dict())
    try:
        parser.prepare_cim_net().set_cim_data_types()
        cim = parser.get_cim_dict()
        for table in (*cim["ssh"].values(), cim["eq"]["ACLineSegment"], cim["eq"]["DCLineSegment"]):
            if (
                version == "3.0"
            ):  # pandapower 3.5 misses a line's, and takes a missing one for False
                table["inService"] = True
        options = {"ignore_errors": False, "create_tap_controller": False}
        net = from_cim_dict(parser, cim_version=version, **options)
    except Exception as error:  # the converter lets through whatever pandas meets
        cause = f"pandapower cannot convert it: {error!r}. Are the boundary files among these?"
        raise FileFormatError(cause, path) from error
    if len(unknown := net.bus["name"][~(net.bus["vn_kv"] > 0)]) or net.bus.empty:
        nodes = f"The nodes {some([*map(quote, unknown)], 3)} have no base voltage."
        cause = f"{nodes if len(unknown) else 'No node was found.'} Add the TP and boundary files."
        raise FileFormatError(f"the set is incomplete. {cause}", path)
    net.name = Path(path).stem
    for table in net.values():
        if isinstance(table, pd.DataFrame) and "origin_id" in table:
            for state in {"in_service", "closed"} & {*table.columns}:
                table.loc[table["origin_id"].isin(idle), state] = False
    _warn_of_losses(net, equipment, parser.get_report_container().get_logs(), path)
    add_references(net, path)
    return net


def _members(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.suffix.lower() in _SUFFIXES)
    if path.suffix.lower() == ".zip" or not path.exists():
        return [path]
    start = _PROFILE.sub("", path.name.upper())
    return [
        file
        for file in _members(path.parent)
        if _PROFILE.sub("", file.name.upper()) == start or _BOUNDARY.search(file.name.upper())
    ]


def _unpack(path: Path, folder: Path) -> tuple[dict[str, Path], str]:
    """Write the XML files under names of our own. Return them, and the version of CGMES."""
    files, version, room = dict[str, Path](), "2.4.15", MAX_SET_BYTES

    def documents(name: str, stream: Any, depth: int) -> Iterator[tuple[str, bytes]]:
        nonlocal room
        data = stream.read()
        if not name.lower().endswith(".zip"):
            yield name, data
        elif depth < 3:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                for member in archive.infolist():
                    inner = member.filename
                    if inner.lower().endswith(_SUFFIXES) and "__MACOSX" not in inner:
                        if (room := room - member.file_size) < 0:
                            raise _too_large(path)
                        yield from documents(f"{name}/{inner}", archive.open(member), depth + 1)

    for member in _members(path):
        with opened(member) as stream:
            if (room := room - member.stat().st_size) < 0:
                raise _too_large(path)
            try:
                for name, data in documents(member.name, stream, 0):
                    files[name] = folder / f"{len(files)}.xml"
                    files[name].write_bytes(data)
                    version = "3.0" if b"CIM100" in data[:4096] else version
            except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
                raise FileFormatError(f"it cannot be unpacked ({error}).", member) from error
    if not files:
        raise FileFormatError("it holds no XML file of a CGMES set.", path)
    return files, version


def _too_large(path: Path) -> FileFormatError:
    return FileFormatError(f"it unpacks to more than the limit of {MAX_SET_BYTES >> 30} GB.", path)


def _equipment(
    cim: dict[str, dict[str, pd.DataFrame]], path: FilePath
) -> dict[str, tuple[str, Any]]:
    """Return the class and name of all that has a terminal, by its id."""
    for profile, content in (("eq", "equipment"), ("ssh", "switch states and taps")):
        if all(table.empty for name, table in cim[profile].items() if name != "FullModel"):
            cause = f"the set has no {profile.upper()} profile, which holds the {content}."
            raise FileFormatError(f"{cause} Put all profiles in one directory or zip file.", path)
    if any(cim["ssh"][kind]["rdfId"].duplicated().any() for kind in _ONCE_IN_SSH):
        raise FileFormatError("the set has several SSH profiles for one grid. Keep one.", path)
    connected = {*cim["eq"]["Terminal"]["ConductingEquipment"]}
    return {
        key: (kind, name)
        for kind, table in cim["eq"].items()
        if "rdfId" in table and kind not in _MERE_NODES
        for key, name in zip(table["rdfId"], table.get("name", table["rdfId"]), strict=True)
        if key in connected
    }


def _idle(cim: dict[str, dict[str, pd.DataFrame]]) -> set[str]:
    """Return the ids of what CGMES 3 has out of service."""
    tables = (table for table in cim["ssh"].values() if "inService" in table)
    return {key for t in tables for key in t["rdfId"][t["inService"].astype(str) == "false"]}


def _warn_of_losses(
    net: Any, equipment: dict[str, tuple[str, Any]], logs: list[Any], path: FilePath
) -> None:
    tables = (table for table in net.values() if isinstance(table, pd.DataFrame))
    converted = {key for table in tables for key in table.get("origin_id", ())}
    lost = defaultdict(list)
    for key, (kind, name) in equipment.items():
        # A DC link stands for its two converters.
        if key not in converted and not (
            kind in ("CsConverter", "VsConverter") and len(net.dcline)
        ):
            lost[kind].append(quote(name))
    if lost:
        listed = "; ".join(
            f"{len(names)} {kind} ({some(names, 3)})" for kind, names in lost.items()
        )
        warn(f"{path}: pandapower's converter leaves out {listed}.")
    said = dict.fromkeys(
        log.message.strip()[:200] for log in logs if log.level.name in ("WARNING", "ERROR")
    )
    if said:
        warn(f"{path}: pandapower's converter says: {some([*said], 5)}")
