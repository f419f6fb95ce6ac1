"""An array of antennas worked out in numpy and CVXPY, with none of the package's code."""

import numpy as np
from device_oracles import EXTRAS, devices

ANTENNAS = 3


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def arrays(seed=0, users=4, antennas=ANTENNAS, draws=8, extras=False, **changed):
    """Draws in physical units. With ``extras`` they have every field of a linear device."""
    plain = {} if extras else {**dict.fromkeys(EXTRAS), "causal": False}
    network = devices(None, seed, users, draws, **plain | changed)
    return network.replace(antennas=gaussian(seed, draws, users, antennas))


def hears(network):
    """``(K+1, K)``"""
    slot, user = np.ogrid[: network.num_users + 1, : network.num_users]
    return slot <= user if network.causal else slot != user + 1


def plain_rates(network, tau, covariance):
    """Under ``"hd"`` and ``"fd"``, without circuits, stores or caps."""
    n = {name: np.asarray(x) for name, x in vars(network).items()}
    h = n["antennas"]
    aimed = np.einsum("dkm,djmn,dkn->djk", h.conj(), covariance, h).real
    held = n["efficiency"] * n["downlink"] * (aimed * hears(network)).sum(1)
    own, time = np.einsum("djmm->dj", covariance).real[:, 1:], tau[:, 1:]
    noise = n["snr_gap"][:, None] * (n["noise"][:, None] * time + n["si"][:, None] * own)
    return time * np.log2(1 + n["uplink"] * held / np.maximum(noise, 1e-300))


def semidefinite(network, protocol, objective="wsr", min_rates=None):
    """One draw's optimum under ``"split"`` or ``"hd"``, or a function of the users' slots' powers
    under ``"fd"``."""
    import cvxpy as cp

    n = {name: np.asarray(x) for name, x in vars(network).items()}
    users, size = n["antennas"].shape
    circuit, store, cap = (
        n.get(name, np.full(users, x)) for name, x in zip(EXTRAS, (0, 0, np.inf), strict=True)
    )
    power, quiet = cp.Parameter(users + 1, nonneg=True), cp.Parameter(users, nonneg=True)
    time, sending, radiated = (cp.Variable((2, users + 1), nonneg=True) for _ in range(3))
    beams = [cp.Variable((size, size), hermitian=True) for _ in range(users + 1)]
    energy = cp.hstack([cp.real(cp.trace(x)) for x in beams])
    limits = [x >> 0 for x in beams] + [cp.sum(time) <= 1, sending <= time]
    limits += [cp.sum(energy) <= n["p_avg"], energy == cp.multiply(power, time[1])]
    limits += {"hd": [time[1, 1:] == 0], "fd": [time[0] == 0], "split": []}[protocol]
    rates = []
    for i, h in enumerate(n["antennas"]):
        unit, s = n["uplink"][i] / (n["snr_gap"] * n["noise"]), sending[:, i + 1]
        x, heard = radiated[:, i + 1], np.flatnonzero(hears(network)[:, i])
        aimed = sum(cp.real(h.conj() @ beams[j] @ h) for j in heard)
        held = unit * (store[i] + n["efficiency"][i] * n["downlink"][i] * aimed)
        limits.append(cp.sum(x + unit * circuit[i] * s) <= held)
        limits += [x <= unit * cap[i] * s] if cap[i] < np.inf else []
        signal = cp.hstack([x[0], quiet[i] * x[1]])
        rates.append(-cp.sum(cp.rel_entr(s, s + signal)) / np.log(2))
    rates = cp.hstack(rates)
    goal = {
        "wsr": n["weights"] @ rates,
        "max-min": cp.min(cp.multiply(n["weights"], rates)),
        "proportional-fair": n["weights"] @ cp.log(rates),
    }[objective]
    problem = cp.Problem(
        cp.Maximize(goal), limits + ([] if min_rates is None else [rates >= min_rates])
    )

    def at(powers):
        power.value = np.append(n["p_peak"], powers)
        quiet.value = 1 / (1 + n["si"] * power.value[1:] / n["noise"])
        return problem.solve("CLARABEL")

    return at if protocol == "fd" else at(np.full(users, n["p_peak"]))


def edge_cases(extras=False):
    """The first draws have what a solver may trip over."""
    network = arrays(draws=32, extras=extras)
    given = {name: np.array(x) for name, x in vars(network).items() if name != "causal"}
    h = given["antennas"]
    given["downlink"][0, 1] = given["uplink"][1, 0] = given["weights"][2, 2] = 0
    given["weights"][3] = given["p_avg"][4] = given["p_peak"][5] = given["si"][6] = 0
    given["p_peak"][7:12] = 0.3, 1, 1e9, 1e300, np.inf
    h[12], h[13, 0], h[14, :, 1:], h[15], h[16] = 0, 0, 0, h[15, 0], h[16].real
    h[17], h[18], h[19] = np.eye(4, 3), np.eye(3)[[0, 1, 2, 0]], h[19, 0] + 1e-7 * h[19]
    h[20], given["downlink"][20] = 1e-30 * h[20], 1e60 * given["downlink"][20]
    given["weights"][21, 1:] = 0
    for name in ("downlink", "uplink", "efficiency", "weights"):
        given[name][22:26] = given[name][22:26, :1]
    h[22], h[23], h[24] = h[22, 0], np.eye(3)[[0, 1, 2, 0]], np.eye(3)[[0, 0, 1, 1]]
    return network.replace(**given)
