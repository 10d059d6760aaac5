"""A reference bus for each island: pandapower takes one that has none for dead."""

from __future__ import annotations

from typing import Any

import pandapower.topology

from pp_se_adapters.errors import FileFormatError
from pp_se_adapters.text import FilePath, quote, some, warn


def add_references(net: Any, path: FilePath) -> None:
    """Make the largest generator of each island that has no reference its slack."""
    running = net.gen[net.gen["in_service"].astype(bool)]
    references = {*running["bus"][running["slack"].astype(bool)]}
    references |= {*net.ext_grid["bus"][net.ext_grid["in_service"].astype(bool)]}
    chosen = []
    for island in pandapower.topology.connected_components(pandapower.topology.create_nxgraph(net)):
        own = running["p_mw"][running["bus"].isin(island)]
        if references.isdisjoint(island) and len(own):
            chosen.append(own.abs().fillna(0.0).idxmax())
    if chosen:
        net.gen.loc[chosen, "slack"] = True
        names = some([*map(quote, net.gen["name"][chosen])], 5)
        warn(f"{path} lacks a slack, so angles are counted from the generator {names}.")
    elif not references:
        raise FileFormatError("it has no slack, and no generator that holds a voltage.", path)
