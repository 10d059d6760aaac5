"""The value and std_dev of a measurement table: their units, percentages and quality."""

from __future__ import annotations

import copy
import math
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_se_adapters.tables import quality, units
from pp_se_adapters.tables.cell_numbers import decimal_mark, read_numbers
from pp_se_adapters.tables.places import Meter, bus_of
from pp_se_adapters.tables.table import Percentage, Table
from pp_se_adapters.text import some, warn

_PERCENT = re.compile(r"(?:±|\+/?-)?\s*(.+?)\s*%")


@dataclass
class Readings:
    """Reads the numbers of a table, whose `columns` go by their proper names.

    Attributes
    ----------
    decimal : str
    is_converted : bool
        After `read`, whether the table gives any number in another unit than pandapower's.
    """

    table: Table
    columns: dict[str, int]
    chosen_decimal: str | None

    def __post_init__(self) -> None:
        table, column = self.table, self.columns["std_dev"]
        cells = table.columns[column]
        cells = tuple(f"{c * 1e14:.0f}e-12%" if isinstance(c, Percentage) else c for c in cells)
        shares = [_PERCENT.fullmatch(cell) if isinstance(cell, str) else None for cell in cells]
        self._is_percent = np.array([bool(share) for share in shares], bool)
        self._is_percent |= table.units.get(column, "").strip("[]()") == "%"
        self._is_unused = np.array([str(c).lower() in ("inf", "infinity") for c in cells], bool)
        bare = (
            "" if unused else share[1] if share else cell
            for cell, share, unused in zip(cells, shares, self._is_unused, strict=True)
        )
        self.table = replace(table, columns=table.columns | {column: tuple(bare)})
        numeric = [self.columns[n] for n in ("value", "std_dev", "factor") if n in self.columns]
        self.decimal = decimal_mark(self.table, numeric, self.chosen_decimal)
        self.is_converted = False

    def read(
        self, net: Any, meters: list[Meter], good: quality.GoodCodes
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return value and std_dev in pandapower's units."""
        table, column = self.table, self.columns["std_dev"]
        raw = self._values(good)
        std_dev = read_numbers(table, column, self.decimal)
        std_dev[self._is_unused] = np.inf
        is_needed = ~np.isnan(raw) | ("value" not in self.columns)
        is_needed &= np.array([meter.quantity is not None for meter in meters], bool)
        for row in np.flatnonzero((std_dev <= 0) | (np.isnan(std_dev) & is_needed))[:1]:
            found = "empty" if np.isnan(std_dev[row]) else f"{std_dev[row]:g}"
            raise table.error(f"std_dev must be positive, but is {found}.", row, column)
        factors = self._factors(net, meters, "value")
        values = raw * factors
        self._check_voltages(meters, raw, values)
        bases = self._factors(net, meters, "std_dev")
        if self._is_percent.any():
            sizes = np.abs(values)
            if "range" in self.columns:
                ranges = np.abs(read_numbers(table, self.columns["range"], self.decimal)) * factors
                sizes = np.where(np.isnan(ranges), sizes, ranges)
            bases[self._is_percent] = self._sizes(net, meters, sizes)[self._is_percent] / 100
        return values, std_dev * bases

    def _values(self, good: quality.GoodCodes) -> np.ndarray:
        table, column = self.table, self.columns.get("value")
        if column is None:
            return np.full(len(table.lines), np.nan)
        cells = table.columns[column]
        lost = self._bad(good)
        for row, cell in enumerate(cells):
            if (
                isinstance(cell, str)
                and not cell[-1:].isdecimal()
                and cell.lower() not in ("", "nan")
            ):
                lost[row] |= quality.is_marker(cell)
        lost &= np.array([cell != "" for cell in cells], bool)
        if lost.any():
            lines = some([str(table.lines[row]) for row in np.flatnonzero(lost)], 10)
            counted = "1 reading is" if lost.sum() == 1 else f"{lost.sum():,} readings are"
            cause = f"{counted} marked as bad or missing, and so not received (line {lines})."
            warn(f"{table.path}: {cause}")
            cells = tuple("" if gone else cell for cell, gone in zip(cells, lost, strict=True))
        return read_numbers(replace(table, columns={column: cells}), column, self.decimal)

    def _bad(self, good: quality.GoodCodes) -> np.ndarray:
        table, column = self.table, self.columns.get("quality")
        if column is None:
            return np.zeros(len(table.lines), bool)
        codes = table.texts(column)
        judge = quality.make_judge("quality", good, [codes])
        try:
            verdicts = {code: judge(code) for code in dict.fromkeys(codes)}
        except quality.QualityError as error:
            refusal = table.error(str(error), codes.index(error.code), column)
            if len(set(codes) - {""}) > 1:
                raise refusal from None
            warn(f"{refusal} All readings have this one code, and are taken as good.")
            verdicts = dict.fromkeys(codes, True)
        return np.array([not verdicts[code] for code in codes], bool)

    def _factors(self, net: Any, meters: list[Meter], name: str) -> np.ndarray:
        """Return what converts each number of a column. The unit in its heading comes first."""
        table, columns = self.table, self.columns
        factors = np.ones(len(meters))
        column = columns.get("value_unit", columns.get("unit"))
        heading = table.units.get(columns.get(name, -1), "")
        if name == "std_dev" and units.is_no_unit(heading):
            heading = table.units.get(columns.get("value", -1), "")
        heading = "" if units.find_unit(heading) is None or "%" in heading else heading
        if column is None and not heading:
            return factors
        own = [""] * len(meters) if column is None else table.texts(column)
        phases = table.texts(columns["phase"]) if "phase" in columns else [""] * len(meters)
        is_usual = units.find_unit(heading) in map(units.find_unit, units.OWN_UNITS.values())
        for row, meter in enumerate(meters):
            if meter.quantity is None or meter.kind.endswith("_dc"):
                continue
            unit, place = own[row], (row, column)
            if heading and not is_usual:
                unit, place = heading, (row, columns.get(name))
            kv = units.base_kv(net, meter.element, phases[row]) if meter.quantity == "v" else 0.0
            try:
                factors[row] = units.unit_factor(unit, meter.quantity, kv)
            except units.UnitError as error:
                raise table.error(str(error), *place) from None
        self.is_converted |= bool((factors != 1).any())
        return factors

    def _check_voltages(self, meters: list[Meter], raw: np.ndarray, values: np.ndarray) -> None:
        """A table that has pu beside the unit of its tags must not be converted."""
        rows = [row for row, m in enumerate(meters) if m.quantity == "v" and raw[row] > 0]
        if rows and 0.8 < np.median(raw[rows]) < 1.2 and np.median(values[rows]) < 0.3:
            raise self.table.error(
                "the voltages seem to be in pu, which is not their unit. If unit is only that of "
                "the series, add an empty column value_unit.",
                rows[0],
                self.columns["value"],
            )

    def _sizes(self, net: Any, meters: list[Meter], sizes: np.ndarray) -> np.ndarray:
        """Return what each percentage is of. Without a reading, the net's power flow stands in."""
        table, column = self.table, self.columns["std_dev"]
        rows = []
        for row in np.flatnonzero(self._is_percent).tolist():
            if meters[row].quantity in ("va", "ia"):
                raise table.error("an angle's std_dev cannot be a percentage.", row, column)
            if not sizes[row] > 0:
                sizes[row] = 1.0
                rows += [row] * (meters[row].quantity in ("p", "q", "i"))
        if not rows:
            return sizes
        advice = "Give the meter's full scale in a column range, or a std_dev without %."
        powers = _apparent_powers(net, [meters[row] for row in rows])
        if not (powers > 0).all():
            cause = "std_dev is a percentage, but there is no reading, and the net has no flows."
            raise table.error(f"{cause} {advice}", rows[0], column)
        for row, power in zip(rows, powers, strict=True):
            kv = net.bus.at[bus_of(net, meters[row]), "vn_kv"] if meters[row].quantity == "i" else 0
            sizes[row] = power / (math.sqrt(3) * kv) if kv else power
        cause = (
            f"std_dev is a percentage, but the reading is absent or 0 (in {len(rows):,} rows). It "
            f"is taken of the apparent power there in a power flow of the net. {advice}"
        )
        warn(str(table.error(cause, rows[0], column)))
        return sizes


def _apparent_powers(net: Any, meters: list[Meter]) -> np.ndarray:
    """Return the MVA at each meter in a power flow, but at least a tenth of the median bus's."""
    import pandapower as pp

    solved = copy.deepcopy(net)
    for solve in (pp.runpp, pp.rundcpp):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                solve(solved, numba=False)
        except Exception:  # pandapower fails in many ways on a net that has no solution
            continue

        def part(kind: str, element: int, column: str) -> float:
            results = solved.get(f"res_{kind}", {})
            return float(results[column].get(element, 0.0)) if column in results else 0.0

        powers = []
        for meter in meters:
            end = f"_{meter.side}" if meter.side in ("from", "to", "hv", "mv", "lv") else ""
            parts = (
                part(meter.kind, meter.element, f"{c}{end}_{u}")
                for c, u in (("p", "mw"), ("q", "mvar"))
            )
            powers.append(math.hypot(*np.nan_to_num(list(parts))))
        loads = np.abs(solved.res_bus["p_mw"].to_numpy(float))
        floor = 0.1 * np.median(loads[loads > 0]) if (loads > 0).any() else 0.0
        return np.maximum(powers, floor)
    return np.full(len(meters), np.nan)
