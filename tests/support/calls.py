"""Every public function that takes arrays, as a call on one set of them."""

import jax
import jax.numpy as jnp
import numpy as np
from cases import DRAWS, USERS, moderate, on_host
from zoo import half_duplex

import wpcn_jax as wpcn

FIELDS = list(vars(moderate(draws=1)))
SEARCH = {"protocol": "hd", "steps": 3, "starts": 2}


def arrays():
    """Valid input, in new numpy arrays."""
    rng = np.random.default_rng(0)
    fields = {name: np.array(x) for name, x in vars(moderate()).items()}
    tau = rng.dirichlet(np.ones(USERS + 1), DRAWS)
    return fields | {
        "tau": tau,
        "energy": 0.4 * tau * fields["p_avg"][:, None],
        "params": rng.normal(size=(DRAWS, 2, USERS + 1)),
        "min_rates": np.full((DRAWS, USERS), 1e-3),
        "directions": rng.uniform(0.5, 1, (2, USERS)),
        "covariance": tau[:, :2, None] * np.eye(2),
        "positions": rng.uniform(3, 7, (USERS, 2)),
        "access_point": rng.uniform(0, 1, (DRAWS, 2)),
    }


def network(a):
    return wpcn.Network(**{name: a[name] for name in FIELDS})


def rebuilt(a):
    """As ``jax.device_get`` or ``jax.tree.map`` leaves a network: with the caller's own arrays."""
    return jax.tree.unflatten(jax.tree.structure(moderate(draws=1)), [a[name] for name in FIELDS])


def allocation(a):
    return a["tau"], a["energy"]


def _with_devices(a):
    harvester = wpcn.harvesters.Rational(a["weights"], a["efficiency"])
    return network(a).replace(harvester=harvester, circuit_power=a["downlink"])


def _priced(price, network, tau, energy):
    return wpcn.wsr(network, tau, energy, "hd") - (jnp.asarray(price) * energy[1:]).sum()


def _optimize_priced(a):
    objective = jax.tree_util.Partial(_priced, np.asarray(a["directions"])[0])
    return wpcn.optimize(network(a), objective=objective, **SEARCH)


def _pull_back(a):
    """It runs after the call that it belongs to."""
    value, pull = jax.vjp(
        lambda p: wpcn.solve(rebuilt({**a, "p_avg": p}), "hd").value, jnp.ones(DRAWS)
    )
    return jax.tree_util.Partial(pull, jnp.ones_like(value))


def _geometry(a):
    return {name: a[name] for name in ("positions", "access_point")}


DIFFERENTIABLE = {
    "Network": network,
    "solve": lambda a: wpcn.solve(network(a), "hd"),
    "solve, rebuilt": lambda a: wpcn.solve(rebuilt(a), "hd"),
    "solve, demands": lambda a: wpcn.solve(network(a), "hd", min_rates=a["min_rates"]),
    "offloading": lambda a: wpcn.offloading.solve(
        rebuilt(a), cycles_per_bit=a["efficiency"], capacitance=a["weights"], partial=True
    ),
    "maximize": lambda a: wpcn.maximize(half_duplex, network(a)),
    "link_rate": lambda a: wpcn.link_rate(a["tau"], a["energy"]),
    "link_energy": lambda a: wpcn.link_energy(a["efficiency"], a["weights"]),
    "perspective": lambda a: wpcn.perspective(jnp.sqrt, a["tau"], a["energy"]),
    "harvester": lambda a: wpcn.harvesters.Rational(a["weights"], a["efficiency"])(a["downlink"]),
    "rates, real devices": lambda a: wpcn.rates(_with_devices(a), *allocation(a), "hd"),
    "rates": lambda a: wpcn.rates(rebuilt(a), *allocation(a), "split"),
    "wsr": lambda a: wpcn.wsr(network(a), *allocation(a)),
    "harvested_energy": lambda a: wpcn.harvested_energy(rebuilt(a), a["energy"]),
    "transmit_power": lambda a: wpcn.transmit_power(network(a), *allocation(a)),
    "objective_value": lambda a: wpcn.objective_value(a["weights"], a["efficiency"], "max-min"),
    "self_interference": lambda a: wpcn.self_interference(jnp.ones(DRAWS), a["si"], a["noise"]),
    "db_to_linear": lambda a: wpcn.db_to_linear(a["params"]),
    "watts_to_dbm": lambda a: wpcn.watts_to_dbm(a["p_avg"]),
    "allocate": lambda a: wpcn.allocate(rebuilt(a), a["params"]),
    "project": lambda a: wpcn.project(network(a), *allocation(a)),
    "project_energy": lambda a: wpcn.project_energy(network(a), *allocation(a)),
    "project_time": lambda a: wpcn.project_time(a["params"]),
    "optimize": lambda a: wpcn.optimize(rebuilt(a), init=allocation(a), **SEARCH),
    "equal_time": lambda a: wpcn.baselines.equal_time(rebuilt(a)),
    "rate_region": lambda a: wpcn.rate_region(
        network(a), "hd", trace="weights", directions=a["directions"]
    ),
    "channels": lambda a: wpcn.scenarios.channels(DRAWS, rician_k=a["weights"], **_geometry(a)),
    "steering": lambda a: wpcn.scenarios.steering(a["efficiency"], 3).real,
    "linear_array": lambda a: (
        wpcn.scenarios.linear_array(DRAWS, None, 2, rician_k=a["weights"], **_geometry(a)).uplink
    ),
    "beams": lambda a: wpcn.beams(a["covariance"]).powers,
    "droo": lambda a: wpcn.scenarios.droo(DRAWS, **_geometry(a)),
    "paper": lambda a: wpcn.scenarios.paper(DRAWS, USERS, p_avg=a["p_avg"], weights=a["weights"]),
}
CALLS = DIFFERENTIABLE | {
    "Network, beside a tracer": lambda a: jax.vmap(lambda p: network({**a, "si": p}))(jnp.ones(2)),
    "pullback": _pull_back,
    "optimize, own objective": _optimize_priced,
    "trajectory": lambda a: wpcn.trajectory(network(a), method="softmax", **SEARCH),
    "half_duplex": lambda a: wpcn.baselines.half_duplex(rebuilt(a)),
}


def finished(result):
    """The result of one of ``CALLS``, on the host."""
    return on_host(result() if callable(result) else result)
