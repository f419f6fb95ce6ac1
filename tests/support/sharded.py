"""Run by ``test_jax.py`` in a process with two devices."""

import re
import sys

import jax
import numpy as np
import toys
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import wpcn_jax as wpcn
from wpcn_jax._runtime import layout, plain

COLLECTIVE = re.compile("all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)


def placed(network, kind):
    mesh = jax.make_mesh((2,), ("draws",), axis_types=(kind,))
    return jax.device_put(network, NamedSharding(mesh, PartitionSpec("draws")))


def run_apart(function, network):
    program = jax.jit(function).lower(network).compile()
    assert not COLLECTIVE.search(program.as_text())
    result = program(network)
    assert all(not x.sharding.is_fully_replicated for x in jax.tree.leaves(result))
    return jax.device_get(result)


def slope(network):
    return jax.grad(lambda n: (wpcn.solve(n, "hd").tau ** 2).sum())(network).downlink


network = wpcn.scenarios.paper(1500, 4, si=2e-12)

# The gradient solvers deal their draws out too, and keep a mesh's shards apart.
prices = np.linspace(1, 2, 5)


def profit(n):
    def goal(draw, tau, energy):
        return wpcn.wsr(draw, tau, energy, "hd") - (prices * energy).sum()

    return wpcn.optimize(n, "hd", objective=goal, init=(np.full(5, 0.2), np.full(5, 0.01))).value


if sys.argv[1] == "optimize":
    assert wpcn.optimize(network[:1499], "hd").ok.all()
    expected = np.asarray(profit(network[:64]))
    for kind in (AxisType.Auto, AxisType.Explicit):
        assert_allclose(run_apart(profit, placed(network[:64], kind)), expected, 1e-7)
    sys.exit()

best = run_apart(wpcn.solve, placed(network[:64], AxisType.Auto)).check()
assert best.nodes.max() > 1
assert_allclose(wpcn.wsr(network[:64], best.tau, best.energy), best.value, 1e-12)

expected = jax.jit(slope)(network[:64])
for kind in (AxisType.Auto, AxisType.Explicit):
    assert_allclose(run_apart(slope, placed(network[:64], kind)), expected, 1e-7, 1e-7)

# A plain call spreads a large batch by itself, whether or not it divides evenly.
even, odd = wpcn.solve(network, "split").check(), wpcn.solve(network[:1499], "split").check()
assert len(even.value.devices()) == len(odd.value.devices()) == 2
assert_allclose(odd.value, np.asarray(even.value)[:1499], 1e-12)

# Half duplex is too light to spread. Its results still combine with those that are.
light = wpcn.solve(network, "hd").check()
assert len(light.value.devices()) == 1
assert (even.upper_bound >= light.value).all()

# It stays on a device that the caller has chosen.
second = jax.devices()[1]
committed = wpcn.solve(jax.device_put(network, second), "hd")
with jax.default_device(second):
    chosen = wpcn.solve(wpcn.scenarios.paper(1500, 4, si=2e-12), "hd")
for result in (committed, chosen):
    assert result.value.devices() == {second}
    assert_allclose(result.value, np.asarray(light.value), 1e-12)

# Draws that either device postpones come back in their places.
waves = np.random.default_rng(0).uniform(5, 40, (2001, 3))
at_once = toys.highest_wave(waves)
plain.GRACE = 2
assert_allclose(toys.highest_wave(waves)["value"], at_once["value"], 1e-9)

# Several accelerators share blocks equally, whether or not the draws divide evenly.
plain.layout_for = lambda _: layout.accelerator(2**22)
for draws in (2000, 2001):
    found = toys.highest_wave(waves[:draws])["value"]
    assert len(found.devices()) == 2
    assert found.sharding.is_fully_replicated == (draws == 2001)
    assert_allclose(found, np.asarray(at_once["value"])[:draws], 1e-8)
