"""Compensators, converters and power-flow options, against pandapower's power flow."""

import numpy as np
import pandapower as pp
import pytest

import helpers as h
import pp_robust_se as rse

pytestmark = pytest.mark.filterwarnings("error::pp_robust_se.EstimationWarning")


def with_svc(net):
    pp.create_svc(net, 3, 100.0, -200.0, 1.01, 140.0)


def with_ssc(net):
    pp.create_ssc(net, 2, 0.0, 5.0, 1.0)


def dc_link(net, first, second, mode="q_mvar", value=3.0, **dc):
    near, far = (pp.create_bus_dc(net, 150.0) for _ in range(2))
    pp.create_line_dc_from_parameters(net, near, far, 50.0, 0.1, 1.0)
    held = {"control_mode_dc": "vm_pu", "control_value_dc": 1.0}
    pp.create_vsc(
        net, first, near, 0.1, 5.0, 0.1, control_mode_ac="q_mvar", control_value_ac=2.0, **held
    )
    sent = {"control_mode_dc": "p_mw", "control_value_dc": 8.0}
    pp.create_vsc(
        net, second, far, 0.1, 5.0, 0.1, control_mode_ac=mode, control_value_ac=value, **sent
    )


def with_vsc(net):
    dc_link(net, 1, 2)


def with_offshore_island(net):
    hub, park = pp.create_buses(net, 2, 110.0)
    h.wire(net, hub, park)
    pp.create_sgen(net, park, 8.0)
    dc_link(net, 1, hub, "slack", 1.0)


def with_tcsc(net, controllable=True):
    middle = pp.create_bus(net, 110.0)
    h.wire(net, middle, 3)
    pp.create_tcsc(net, 0, middle, 1.0, -10.0, -20.0, 160.0, controllable=controllable)


def with_fixed_tcsc(net):
    with_tcsc(net, controllable=False)


def with_radial_tcsc(net):
    far = pp.create_bus(net, 110.0)
    pp.create_load(net, far, 9.0, 2.0)
    pp.create_tcsc(net, 3, far, 1.0, -10.0, -9.0, 150.0, controllable=False)


DEVICES = [
    with_svc,
    with_ssc,
    with_vsc,
    with_offshore_island,
    with_tcsc,
    with_fixed_tcsc,
    with_radial_tcsc,
]


@pytest.mark.parametrize("add", DEVICES)
def test_a_device_is_estimated_and_simulated(add):
    net = h.mesh(sn_mva=100.0)
    add(net)
    copied = h.fully_metered(h.solved(net, tolerance_mva=1e-8)).measurement
    assert pp.estimate(net, algorithm="ltsr", zero_injection="auto")
    h.assert_recovered(net, 1e-6)
    h.assert_tables_equal(net, 1e-3)
    assert not h.having(net, "bad") + h.having(net, "suspect")

    rse.simulate_measurements(net, noise=False)
    np.testing.assert_allclose(np.sort(net.measurement.value), np.sort(copied.value), atol=1e-3)


@pytest.mark.parametrize("controllable", [True, False])
def test_a_meter_on_a_tcsc_makes_its_flow_observable(controllable):
    net = h.mesh(sn_mva=100.0)
    with_tcsc(net, controllable)
    h.injections(h.voltages(h.solved(net)))
    assert bool(rse.observability(net)) != controllable
    h.flows(net, "tcsc", sides=["from"])
    assert pp.estimate(net, algorithm="fast_wls")
    h.assert_recovered(net, 1e-6)
    assert set(net.res_measurement_est.status.iloc[-2:]) == {"ok"}


def test_a_converters_meter_completes_its_bus():
    net = h.mesh(sn_mva=100.0)
    with_vsc(net)
    h.injections(h.voltages(h.solved(net), [0]), [3, 4])
    h.on_elements(h.on_elements(net, "vsc"), "load", [0])
    h.add(net, [("p", "line_dc", 0, "from", 8.0, 1.0), ("v", "bus_dc", 0, None, 1.0, 0.01)])
    for algorithm in ("fast_wls", "dwls", "ltsr"):
        assert pp.estimate(net, algorithm=algorithm)
        h.assert_recovered(net, 1e-6)
        assert net.res_measurement_est.reason.iloc[-2:].str.contains("DC side").all()


def with_dc_line(net):
    pp.create_dcline(net, 1, 3, 12.0, 1.0, 0.2, 1.0, 0.995)


@pytest.mark.parametrize(
    ("add", "table"),
    [
        (with_svc, "svc"),
        (with_ssc, "ssc"),
        (with_vsc, "vsc"),
        (with_dc_line, "dcline"),
        (with_tcsc, "tcsc"),
        (with_fixed_tcsc, "tcsc"),
    ],
)
def test_a_devices_power_is_reported(add, table):
    net = h.mesh(sn_mva=100.0)
    add(net)
    h.on_elements(h.fully_metered(h.solved(net)), "load")
    assert pp.estimate(net, algorithm="fast_wls")
    found, true = net[f"res_{table}_est"], net[f"res_{table}"]
    np.testing.assert_allclose(
        found, true.reindex(columns=found.columns, fill_value=0.0), atol=1e-4
    )


def shifted():
    net = h.mesh()
    low = pp.create_bus(net, 20.0)
    pp.create_transformer(net, 3, low, "25 MVA 110/20 kV")
    pp.create_load(net, low, 9.0, 2.0)
    pp.create_gen(net, 4, 5.0, 1.03, min_q_mvar=-1.0, max_q_mvar=1.0)
    net.ext_grid["va_degree"] = 10.0
    return net


@pytest.mark.parametrize(
    "options",
    [
        {"calculate_voltage_angles": False},
        {"calculate_voltage_angles": "auto"},
        {"init_vm_pu": "flat", "init_va_degree": "dc"},
        {"enforce_q_lims": True},
        {"algorithm": "iwamoto_nr", "trafo_model": "pi"},
    ],
    ids=str,
)
def test_simulation_and_estimate_follow_the_users_power_flow(options):
    net = h.solved(shifted())  # these results are stale once the options are set
    pp.set_user_pf_options(net, **options)
    rse.simulate_measurements(net, noise=False)
    pp.runpp(net, numba=False)
    assert pp.estimate(net, algorithm="ltsr")
    h.assert_recovered(net, 1e-6)
    series = rse.simulate_series(net, [1.1, 1.0], scan_every=1, noise=False)
    np.testing.assert_allclose(series.frames.iloc[1], net.measurement.value, atol=1e-4)


def test_heated_lines_are_simulated_and_named_in_a_warning():
    net = h.mesh()
    weather = {"air_temperature_degree_celsius": 35.0, "wind_speed_m_per_s": 0.6}
    weather |= {"conductor_outer_diameter_m": 0.02, "reference_temperature_degree_celsius": 20.0}
    net.line = net.line.assign(tdpf=True, alpha=0.004, temperature_degree_celsius=20.0, **weather)
    pp.set_user_pf_options(net, tdpf=True)
    rse.simulate_measurements(net, noise=False)
    sent = net.measurement.query("measurement_type == 'p' and side == 'from'").value
    np.testing.assert_allclose(sent, net.res_line.p_from_mw, atol=1e-4)
    with pytest.warns(rse.EstimationWarning, match="tdpf"):
        pp.estimate(net, algorithm="fast_wls")


def test_a_dc_power_flow_in_the_options_is_named():
    net = h.mesh()
    pp.set_user_pf_options(net, ac=False)
    with pytest.warns(rse.EstimationWarning, match="ac=False"):
        rse.simulate_measurements(net, noise=False)
    with pytest.warns(rse.EstimationWarning, match="ac=False"):
        assert pp.estimate(net, algorithm="fast_wls")
    h.assert_recovered(net)
