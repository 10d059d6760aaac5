"""A PSS/E raw file. powerio parses it, and the net is built like that of a MATPOWER case."""

from __future__ import annotations

import itertools
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.matpower.case import CaseError, checked_case
from pp_se_adapters.matpower.network import build_net
from pp_se_adapters.text import FilePath, decode, read_bytes, some, unix_line_ends, warn

Record = dict[str, Any]

# The sections of revisions 32 and 33.
_SECTIONS = (
    "BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "TRANSFORMER", "AREA", "TWO-TERMINAL DC",
    "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE",
    "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE", "SWITCHED SHUNT", "GNE", "INDUCTION MACHINE",
)  # fmt: skip
_BOOKKEEPING = re.compile(
    r"PSS/E (?:OWNER|ZONE|AREA|INTER-AREA|MULTI-SECTION|SYSTEM-WIDE)|that no transformer names"
)
_END = re.compile(r"\s*0\s*(?:/.*)?")
_BUS_TYPES = {"PQ": 1, "PV": 2, "REF": 3, "ISOLATED": 4}
_VARYING = "p_constant_current q_constant_current p_constant_impedance q_constant_impedance"
_LEAST_REACTANCE = 1e-5


def read_psse(path: FilePath, encoding: str | None = None) -> Any:
    """Return the net of a file of revision 32 to 35. Whatever is left out draws a warning."""
    try:
        import powerio
    except ImportError:
        raise FileFormatError(
            "reading PSS/E files needs powerio. Install the `psse` extra "
            '(pip install ".[psse]", or pip install powerio).',
            path,
        ) from None
    text = _labelled(unix_line_ends(decode(read_bytes(path), path, encoding).content), path)
    try:
        module = powerio.parse(text.encode(), format="psse")
        grid = json.loads(str(powerio.serialize(module).text))["value"]["data"]
    except powerio.PowerIOError as error:
        cause = str(error).rpartition("read error: ")[2]
        raise FileFormatError(
            f"this is no PSS/E raw file that can be read: {cause}.", path
        ) from None
    for finding in module.diagnostics:
        if finding.severity != "note" and not _BOOKKEEPING.search(finding.message):
            warn(f"{path}: {re.sub(' is not modeled.*', ' is left out.', finding.message)}")
    try:
        return _Builder(grid, path).net()
    except CaseError as error:
        raise FileFormatError(error.cause, path) from None


def _labelled(text: str, path: FilePath) -> str:
    """powerio tells sections by the comments at their ends, which a file need not have."""
    lines = text.split("\n")
    first = next((line for line in lines if not line.startswith("@!")), "")
    ends = [row for row, line in enumerate(lines) if row > 2 and _END.fullmatch(line)]
    revision = re.match(r"\s*\d[\s,]+[\d.]+[\s,]+(\d+)", first)
    if not revision or not 32 <= int(revision[1]) <= 35:
        found = f"is of revision {revision[1]}" if revision else "names no revision"
        raise FileFormatError(f"it {found}. Save it as a raw file of revision 32 to 35.", path, 1)
    is_old = int(revision[1]) <= 33
    if len(ends) < len(_SECTIONS) - 2 and not re.search(r"(?im)^\s*Q\s*(?:/.*)?$", text):
        raise FileFormatError(
            "the file is cut short: sections and the last line Q are missing.", path
        )
    if is_old:
        for row, (done, coming) in zip(ends, itertools.pairwise(_SECTIONS), strict=False):
            lines[row] = f"0 / END OF {done} DATA, BEGIN {coming} DATA"
    elif bare := [row for row in ends[:7] if "BEGIN" not in lines[row].upper()]:
        cause = "the end of a section needs its usual comment, 'END OF ... DATA, BEGIN ... DATA'."
        raise FileFormatError(cause, path, bare[0] + 1)
    # A minus before a branch's second bus only marks the metered end.
    return re.sub(r"(?m)^(\s*\d+\s*,\s*)-(\d+\s*,\s*['\"])", r"\1\2", "\n".join(lines))


class _Builder:
    """Turns powerio's records, in per unit of the system's base, into a net."""

    def __init__(self, grid: Record, path: FilePath) -> None:
        self._grid, self._path = grid, path
        self._buses = {bus["id"]: bus for bus in grid["buses"]}
        self._branches = list(grid["branches"])
        for transformer in grid["transformers_3w"]:
            self._add_star(transformer.get("value", transformer))

    def _warn(self, what: str, names: list[Any]) -> None:
        if names:
            warn(f"{self._path}: {what}: {some([*map(str, dict.fromkeys(names))], 5)}.")

    def _add_star(self, transformer: Record) -> None:
        """Three windings become three transformers and a bus, numbered after all others."""
        windings, extras = transformer["windings"], transformer["extras"]
        states = extras.get("winding_in_service", [True] * 3)
        states = [state and transformer["in_service"] for state in states]
        name = transformer["name"] or "_".join(str(winding["bus"]) for winding in windings)
        star = max(self._buses) + 1
        self._buses[star] = self._buses[windings[0]["bus"]] | {
            "id": star,
            "kind": "PQ" if any(states) else "ISOLATED",
            "vm": transformer["star_vm"] or 1.0,
            "va": transformer["star_va"],
            "name": f"{name} star",
        }
        if any("tab" in key or "correction" in key for key in extras):
            self._warn("impedance correction is left out for three windings", [name])
        pairs = [complex(z["r"], z["x"]) for z in transformer["z"]]  # 1-2, 2-3 and 3-1
        for number, (winding, state) in enumerate(zip(windings, states, strict=True)):
            z = sum(pairs) / 2 - pairs[(number + 1) % 3]
            if abs(z) < _LEAST_REACTANCE:  # a power flow must start with no voltage across it
                own = self._buses[winding["bus"]]
                self._buses[star] |= {
                    "vm": own["vm"] / winding["tap"],
                    "va": own["va"] - winding["shift"],
                }
            core = (number == 0) * winding["tap"] ** 2
            charging = {"g_fr": core * transformer["mag_g"], "b_fr": core * transformer["mag_b"]}
            self._branches.append(
                winding
                | {"from": winding["bus"], "to": star, "r": z.real, "x": z.imag, "extras": {}}
                | {"name": f"{name} winding {number + 1}", "in_service": state}
                | {"charging": charging | {"g_to": 0.0, "b_to": 0.0}}
            )

    def net(self) -> Any:
        grid, buses = self._grid, self._buses
        voltages = {number: bus["vm"] or 1.0 for number, bus in buses.items()}
        for gen in grid["generators"]:  # one that holds another bus keeps its solved voltage
            if gen["in_service"] and gen["regulated_bus"] in (None, gen["bus"]) and gen["vg"] > 0:
                voltages[gen["bus"]] = gen["vg"]
        bus_rows = [
            [n, _BUS_TYPES[b["kind"]], 0, 0, 0, 0, *_pick(b, "area vm va base_kv zone vmax vmin")]
            for n, b in buses.items()
        ]
        gen_rows = [
            _pick(
                g | {"vg": voltages[g["bus"]]}, "bus pg qg qmax qmin vg mbase in_service pmax pmin"
            )
            for g in grid["generators"]
        ]
        dc_rows = [
            [
                *_pick(line, "from to in_service pf pt qf qt"),
                *(voltages[line[end]] for end in ("from", "to")),
                *(-np.inf, np.inf) * 3,
                *(line["pf"] - line["pt"], 0),
            ]
            for line in grid["hvdc"]
        ]
        fields = {"baseMVA": grid["base_mva"], "bus": bus_rows, "gen": gen_rows, "dcline": dc_rows}
        fields["branch"] = [*map(self._branch_row, self._branches)]
        case = checked_case(fields, dcline=True, lowest_bus=1)
        names = {
            "bus": [(bus.get("name") or "").strip() or None for bus in buses.values()],
            "gen": [_name(gen, "bus") for gen in grid["generators"]],
            "branch": [_name(branch, "from", "to") for branch in self._branches],
        }
        case.names.update({table: np.array(texts, object) for table, texts in names.items()})
        hertz = grid["base_frequency"] or 50.0
        net = build_net(case, name=Path(self._path).stem, f_hz=hertz, default_kv=100.0)
        self._add_loads(net)
        self._add_shunts(net)
        for switch in grid["switches"]:
            ends = switch["from"], switch["to"]
            pp.create_switch(net, *ends, "b", switch["closed"], name=_name(switch, "from", "to"))
        what = "a DC line carries its set power and holds its buses' voltages; its converters"
        self._warn(f"{what} are left out", [_name(line, "from", "to") for line in grid["hvdc"]])
        for kind in ("static_var_compensators", "storage"):
            self._warn(f"{kind} are left out at buses", [item["bus"] for item in grid[kind]])
        return net

    def _branch_row(self, branch: Record) -> list[float]:
        z = complex(branch["r"], branch["x"])
        z = z if abs(z) > 1e-12 else 1j * _LEAST_REACTANCE
        if table := branch["extras"].get("impedance_correction"):
            points = sorted(table["points"], key=lambda point: point["value"])
            factors = [complex(point["factor_re"], point["factor_im"]) for point in points]
            at = branch["tap"] if table["variable"] == "ratio" else branch["shift"]
            z *= complex(np.interp(at, [point["value"] for point in points], factors))
        rest = _pick(branch, "rate_a rate_b rate_c tap shift in_service")
        return [branch["from"], branch["to"], z.real, z.imag, 2 * self._half(branch), *rest]

    def _half(self, branch: Record) -> float:
        """Return the susceptance that a line has at both ends. The rest becomes shunts."""
        ends = branch["charging"]["b_fr"], branch["charging"]["b_to"]
        return 0.0 if branch["tap"] else float(max(ends))

    def _add_loads(self, net: Any) -> None:
        loads, powers, varying = self._grid["loads"], [], []
        for load in loads:
            power, model = complex(load["p"], load["q"]), load["voltage_model"]
            if model and any(_pick(model, _VARYING)):
                vm = self._buses[load["bus"]]["vm"] or 1.0
                power = sum(
                    complex(model[f"p_constant_{part}"], model[f"q_constant_{part}"]) * vm**exponent
                    for exponent, part in enumerate(("power", "current", "impedance"))
                )
                varying.append(_name(load, "bus"))
            powers.append(power)
        if loads:
            pp.create_loads(
                net,
                [load["bus"] for load in loads],
                np.real(powers),
                np.imag(powers),
                name=[_name(load, "bus") for load in loads],
                in_service=[load["in_service"] for load in loads],
            )
        self._warn("loads that vary with the voltage are fixed at the file's voltage", varying)

    def _add_shunts(self, net: Any) -> None:
        rows: list[tuple[Any, ...]] = [
            (s["bus"], complex(s["g"], s["b"]), s["in_service"], _name(s, "bus"), np.nan, None)
            for s in self._grid["shunts"]
        ]
        trafos = dict(zip(net.trafo["branch_row"], net.trafo.index, strict=True))
        on_lines = []
        for row, branch in enumerate(self._branches, 1):
            for end, suffix, ratio in (("from", "fr", branch["tap"] or 1.0), ("to", "to", 1.0)):
                g, b = _pick(branch["charging"], f"g_{suffix} b_{suffix}")
                y = complex(g, b - self._half(branch)) / ratio**2 * self._grid["base_mva"]
                if abs(y) < 1e-9:
                    continue
                name, trafo, side = _name(branch, "from", "to"), trafos.get(row, np.nan), None
                if row in trafos:  # marked so, it counts as a part of the transformer
                    side = "hv" if net.trafo.at[trafo, "hv_bus"] == branch[end] else "lv"
                else:
                    on_lines.append(name)
                rows.append((branch[end], y, branch["in_service"], f"{name} {end}", trafo, side))
        if rows:
            buses, y, states, names, owners, sides = map(list, zip(*rows, strict=True))
            kv = net.bus["vn_kv"][buses].to_numpy()
            new = pp.create_shunts(
                net, buses, -np.imag(y), np.real(y), kv, name=names, in_service=states
            )
            net.shunt.loc[new, "charging_trafo"] = owners
            net.shunt["charging_side"] = net.shunt["charging_side"].astype(object)
            net.shunt.loc[new, "charging_side"] = np.array(sides, object)
        self._warn("a line's own shunts stand at its buses, where its meters miss them", on_lines)


def _pick(record: Record, keys: str) -> list[Any]:
    return [np.nan if record[key] is None else float(record[key]) for key in keys.split()]


def _name(record: Record, *buses: str) -> str:
    """Return a record's own name, or else its buses and its id, as in 4_5_1."""
    extras = record.get("extras", {})
    parts = [*(record[key] for key in buses), str(extras.get("id", "1")).strip()]
    return (record.get("name") or "").strip() or "_".join(map(str, parts))
