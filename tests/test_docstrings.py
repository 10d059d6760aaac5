"""``help()`` is enough: each public function names its arguments, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pandapower as pp
import pytest

import pp_robust_se as rse
from pp_robust_se.methods import METHODS

PUBLIC = {"pp.estimate": pp.estimate}
for module in (rse, rse.plot, rse.waveforms):
    PUBLIC |= {name: getattr(module, name) for name in module.__all__}
FUNCTIONS = [name for name, item in PUBLIC.items() if inspect.isfunction(item)]
FUNCTIONS += ["Estimator", "MeterModel", "PhasorStream"]  # the classes that users make


def unnamed(names, text):
    return [name for name in names if not re.search(rf"\b{name}\b", text)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_names_each_argument_and_has_an_example(name):
    arguments = inspect.signature(PUBLIC[name]).parameters
    assert unnamed(set(arguments) - {"args"}, PUBLIC[name].__doc__) == []
    assert ">>>" in PUBLIC[name].__doc__


@pytest.mark.parametrize("algorithm", METHODS)
def test_the_help_of_estimate_names_each_method_and_option(algorithm):
    options = [option.name for option in dataclasses.fields(METHODS[algorithm].options_type)]
    assert unnamed([algorithm, *options], pp.estimate.__doc__) == []


EXAMPLES = [
    example
    for name, item in PUBLIC.items()
    if not inspect.ismodule(item)
    for example in doctest.DocTestFinder().find(item, name, globs={})
    if example.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_gives_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failures, _ = runner.run(example, out=report.append)
    plt.close("all")
    assert not failures, "".join(report)
