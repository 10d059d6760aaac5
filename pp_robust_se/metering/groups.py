"""Which elements share a factor: those of one kind on one feeder, and the groups above those."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_robust_se.grid.network import Network, components
from pp_robust_se.numerics.kernel import Integers, Mask

# From the top down: all consumers or all producers; a kind; its elements between the same flow
# meters; those of them on one feeder.
SIDE, KIND, ZONE, FEEDER = range(4)
_KINDS = {"pv": r"(?:^|[^a-z])pv|solar|photo", "wind": r"wind|^w[pt]$|^w[ek]a$"}


class Groups(NamedTuple):
    """A forest of groups, in which parents come before their children."""

    parent: Integers  # or -1
    rank: Integers  # SIDE, KIND, ZONE or FEEDER
    member: Integers  # one element of each
    of_element: Integers  # the narrowest group of each element


def kinds(table: str, rows: pd.DataFrame) -> list[str]:
    """Name each element's kind: its ``forecast_group``, an sgen's ``type``, or else its table."""
    names = pd.Series(table.removeprefix("asymmetric_"), index=range(len(rows)), dtype=object)
    if table.endswith("sgen") and "type" in rows:
        text = _text(rows["type"]).str.lower()
        names = names.where(text.isin(["", "wye", "delta"]), text)
        for name, pattern in _KINDS.items():
            names[text.str.contains(pattern)] = name
    if "forecast_group" in rows:
        given = _text(rows["forecast_group"])
        names = names.where(given == "", given)
    return names.tolist()


def _text(column: pd.Series) -> pd.Series:
    cells = column.to_numpy(dtype=object, na_value="")
    return pd.Series([str(cell).strip().removesuffix(".0") for cell in cells], dtype=object)


def group(
    network: Network, metered: Mask, node: Integers, kind: Integers, produces: Mask
) -> Groups:
    """Group some elements, given the `metered` branches and each element's node and kind."""
    zone = components(network.n_nodes, network.ends[network.active & ~metered])
    side = np.bincount(kind, produces)[kind] > 0.5 * np.bincount(kind)[kind]
    own = np.full(len(node), -1)
    parents: list[Integers] = []
    ranks, members = [], []
    for rank, label in enumerate((side, kind, zone[node], feeders(network)[node])):
        key = (own + 1) * (max(network.n_nodes, len(node)) + 1) + label
        _, member, number = np.unique(key, return_index=True, return_inverse=True)
        parent = own[member]
        is_new = np.ones(len(member), dtype=bool)
        if rank > KIND:  # an only child is its parent
            is_new = np.bincount(parent)[parent] > 1
        own = np.where(is_new, sum(map(len, parents)) + np.cumsum(is_new) - 1, parent)[number]
        parents.append(parent[is_new])
        members.append(member[is_new])
        ranks.append(np.full(is_new.sum(), rank))
    return Groups(np.concatenate(parents), np.concatenate(ranks), np.concatenate(members), own)


def feeders(network: Network) -> Integers:
    """Number the nodes by feeder: what hangs together without the substations' busbars."""
    heads = in_substation(network)[network.ends].any(axis=1) & _is_line(network)
    return components(network.n_nodes, network.ends[network.active & ~heads])


def in_substation(network: Network) -> Mask:
    """Mark the slacks, and the nodes that they reach without passing a line."""
    station = components(network.n_nodes, network.ends[network.active & ~_is_line(network)])
    return np.isin(station, station[network.slack_node])


def _is_line(network: Network) -> Mask:
    marked = np.zeros(len(network.ends), dtype=bool)
    marked[network.rows.get("line", slice(0))] = True
    return marked
