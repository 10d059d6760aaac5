"""The named methods. Adding one takes a module in this package, and a line here.

This file imports nothing: the command line reads it for ``--help`` without loading pandapower.
"""

# name: the class, within this package, and what the method is for
REGISTRY = {
    "ltsr": ("ltsr.Ltsr", "any meter may be wrong"),
    "lnr": ("lnr.Lnr", "the textbook test for bad data"),
    "fast_wls": ("fast_wls.FastWls", "plain weighted least squares"),
    "gram": ("gram.Gram", "also finds the critical meters and sets"),
    "dwls": ("dwls.Dwls", "names faulty instrument transformers"),
    "hybrid_wlav": ("hybrid_wlav.HybridWlav", "tracks with PMUs between SCADA scans"),
    "direct_phasor": ("direct_phasor.DirectPhasor", "linear, from phasors alone"),
}
