"""A small distribution grid, and readings of it at other loads than its own."""

import copy

import pandapower as pp

import helpers as h


def substation(pv_mw=0.0):
    """A transformer and two feeders of six loads, whose heads are lines 0 and 6."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 110.0), vm_pu=1.02)
    pp.create_buses(net, 13, 20.0)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    for bus in range(2, 14):
        before = 1 if bus in (2, 8) else bus - 1
        pp.create_line_from_parameters(net, before, bus, 1.0, 0.2, 0.13, 240.0, 0.3)
        pp.create_load(net, bus, 0.4 + 0.02 * bus, 0.15 + 0.006 * bus)
        if pv_mw and bus % 2:
            pp.create_sgen(net, bus, pv_mw, type="PV")
    return net


def metered(net, loads=0.6, sgens=1.0, heads="pq", smart=()):
    """Give the net exact readings of a copy with other scalings, and return that copy."""
    truth = copy.deepcopy(net)
    truth.measurement = truth.measurement.iloc[:0]
    truth.load["scaling"], truth.sgen["scaling"] = loads, sgens
    h.voltages(h.solved(truth), [1])
    h.flows(truth, "trafo", sides=["lv"], std=0.02)
    if heads == "pq":
        h.flows(truth, which=[0, 6], sides=["from"], std=0.02)
    elif heads:
        currents = truth.res_line["i_from_ka"]
        h.add(truth, [("i", "line", k, "from", currents[k], 5e-4) for k in (0, 6)])
    if len(smart):
        h.on_elements(truth, "load", smart, std=0.003)
    net.measurement = truth.measurement.copy()
    return truth
