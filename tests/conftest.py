import copy
import functools
import inspect
import os

# The tests' matrices are small, and their workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pandapower.networks
import pytest

import helpers

pytest.register_assert_rewrite("random_nets")


def _share(module, name):
    """Have a function build each net once and hand out copies: 20 ms in place of up to a second."""
    build, built = getattr(module, name), {}

    @functools.wraps(build)
    def copy_of(*args, **options):
        key = repr((args, options))
        if key not in built:
            built[key] = build(*args, **options)
        return copy.deepcopy(built[key])

    setattr(module, name, copy_of)


_share(pandapower, "create_empty_network")
for _name in ("mesh", "chain"):
    _share(helpers, _name)
for _name, _ in inspect.getmembers(pandapower.networks, inspect.isfunction):
    if _name.startswith(("case", "create_cigre", "example_", "mv_oberrhein", "ieee_european")):
        _share(pandapower.networks, _name)


@functools.cache
def _solved_case(name):
    return helpers.solved(getattr(pandapower.networks, name)(), tolerance_mva=1e-8)


@pytest.fixture
def case():
    """Get a fresh copy of one of pandapower's nets by name, with its power flow."""
    return lambda name: copy.deepcopy(_solved_case(name))
