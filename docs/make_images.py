"""Redraw docs/images: the demo's picture, the report's, and one for each example in plots.md."""

import os
import re
import subprocess
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
import pandapower.networks as pn
import pandas as pd
from PIL import Image

import pp_robust_se as rse
from pp_robust_se_cli import main

DOCS = Path(__file__).parent
PAGE_ITEM = re.compile(r"```python\n(.*?)```|!\[[^]]*\]\((.+?)\)", re.DOTALL)


def shrink(path):
    """Keep the file small: the pictures have few colours."""
    with Image.open(path) as image:
        image.convert("RGB").quantize(128).save(path, optimize=True)


def draw_report(path):
    """Photograph the report of a day with four faulty meters. This needs Chromium."""
    net = pn.case30()
    rse.simulate_measurements(net, ends="one", seed=0)
    load = 0.6 - 0.15 * np.cos(np.linspace(0, 2 * np.pi, 96))
    frames = rse.simulate_series(net, load, scan_every=1, seed=0).frames
    frames.index = pd.date_range("2024-02-13", periods=96, freq="15min", tz="Europe/Berlin")
    row = {name: position for position, name in enumerate(net.measurement["name"])}
    frames.iloc[:, row["p_bus_7"]] *= -1
    frames.iloc[38:, row["p_bus_12"]] *= 1.08
    frames.iloc[50:, row["p_bus_26"]] = frames.iat[50, row["p_bus_26"]]
    frames.iloc[20:45, row["v_bus_18"]] = 0.0
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", "--hide-scrollbars"]
    flags += ["--no-sandbox"] * (getattr(os, "geteuid", lambda: 1)() == 0)
    flags += ["--virtual-time-budget=8000", "--window-size=1130,1045", f"--screenshot={path}"]
    with tempfile.TemporaryDirectory() as folder:
        page = rse.write_report(rse.Estimator(net).run_series(frames), net, f"{folder}/report.html")
        command = ["chromium", *flags, f"--user-data-dir={folder}/profile", page.as_uri()]
        subprocess.run(command, check=True, capture_output=True, timeout=120)
    shrink(path)


if __name__ == "__main__":
    draw_report(DOCS.absolute() / "images" / "report.png")
    matplotlib.use("Agg")
    if status := main(["demo", "--plot", str(DOCS / "images" / "bad-data.png")]):
        raise SystemExit(status)
    shrink(DOCS / "images" / "bad-data.png")
    namespace = {}
    for code, image in PAGE_ITEM.findall((DOCS / "plots.md").read_text("utf-8")):
        if code:
            exec(code, namespace)
        else:
            namespace["ax"].figure.savefig(DOCS / image, dpi=90)
            shrink(DOCS / image)
