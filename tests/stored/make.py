"""Stores samples in the current folder. Run it with a release, in a folder named after that."""

import contextlib
import pickle
from pathlib import Path

import jax
import numpy as np

import wpcn_jax as wpcn
from wpcn_jax.sweeps import run

jax.config.update("jax_enable_x64", True)
SCENARIO = {"distance_range": (1, 3), "p_avg": 1.0, "peak_ratio": 4, "noise": 1e-9}
DEVICES = {"circuit_power": 5e-5, "stored_energy": 1e-5, "max_transmit_power": 1e-3, "causal": True}
SWEEP = {"protocol": "hd", "users": 4, "draws": 128, "p_avg": [0.01, 0.1], "circuit_power": 1e-7}


def channels():
    """From a long table, a wide one and arrays, which each locate a value in their own way."""
    Path("long.csv").write_text("draw,user,downlink,uplink\nA,x,1,2\nA,y,3,4\n")
    Path("wide.csv").write_text("downlink_1,downlink_2,uplink_1,uplink_2\n1,3,2,4\n")
    np.savez("arrays.npz", downlink=[[1, 3]], uplink=[[2, 4]])
    found = {name: wpcn.load(name) for name in ("long.csv", "wide.csv", "arrays.npz")}
    for name in found:
        Path(name).unlink()
    return found


def halted_sweep():
    def halting(settings, point, start, size):
        if (point.p_avg, start) == (0.1, 64):
            raise KeyboardInterrupt
        return measure(settings, point, start, size)

    wpcn.sweep(**SWEEP, out="whole.csv")
    Path("whole.csv.checkpoint").unlink()
    measure, run.measure_chunk = run.measure_chunk, halting
    with contextlib.suppress(KeyboardInterrupt):
        wpcn.sweep(**SWEEP, chunk_size=64, out="halted.csv")


paper, curves = wpcn.scenarios.paper(2, 4, **SCENARIO), wpcn.harvesters
networks = {
    "paper": paper,
    "devices": paper.replace(harvester=curves.Logistic(4e-3, 1500, 2.2e-3), **DEVICES),
    "rational": paper.replace(harvester=curves.Rational(2.4e-3, 3.5e-3)),
    "table": paper.replace(harvester=curves.Table([1e-4, 1e-3, 1e-2], [0, 6e-4, 1.7e-3])),
    "antennas": wpcn.scenarios.linear_array(2, 4, 3, **SCENARIO),
}
solutions = {name: wpcn.solve(network, "hd") for name, network in networks.items()}
solutions["offloading"] = wpcn.offloading.solve(paper)
for name in ("devices", "antennas", "offloading"):
    for suffix in ("mat", "npz") if name == "antennas" else ("csv", "mat", "npz"):
        wpcn.save_results(f"{name}.{suffix}", solutions[name], settings={"model": name})
objects = {"networks": networks, "solutions": solutions, "channels": channels()}
objects["results"] = wpcn.load_results("devices.npz")
Path("objects.pickle").write_bytes(pickle.dumps(objects))
halted_sweep()
