"""The offloading solver's front door."""

import math
from typing import Any

from .._core.arguments import as_count, as_flag, as_real_array
from .._core.host import is_known_to_be
from .._models.offloading.model import OffloadingModel
from .._models.offloading.problem import Inputs, Task, Workload
from .._physics.network import Network, as_network, beside, refuse_antennas, refuse_devices
from .._physics.solution import tolerance_per_draw
from .._runtime import primitive
from ._solution import Solution


def solve(
    network: Network,
    bandwidth: Any = 2e6,
    cycles_per_bit: Any = 100,
    capacitance: Any = 1e-26,
    overhead: Any = 1.0,
    max_frequency: Any = math.inf,
    partial: bool = False,
    offload: Any = None,
    tol: Any = None,
    max_nodes: int = 10_000,
) -> Solution:
    """Find who should offload and who compute, and the best use of the block, with a certificate.

    The access point charges all users in slot 0, so that a user has the energy
    E = ``efficiency``·``downlink``·``energy[0]``. The solver maximises the weighted sum of

        locally       min((E/capacitance)^(1/3), max_frequency) / cycles_per_bit
        offloading    (bandwidth/overhead)·τ·log2(1 + E·uplink/(snr_gap·noise·τ))

    subject to Στ ≤ 1 and ``energy[0]`` ≤ min(``p_avg``, ``p_peak``·τ₀). It works under ``jit``,
    ``vmap`` and ``scan``, and has derivatives of any order, for the choice that it returns.

    Args:
        network: one draw or a batch. The access point is silent while users send, so ``si`` has
            no effect.
        bandwidth: ``(...)`` of the uplink, in hertz.
        cycles_per_bit: ``(..., K)`` processor cycles that a bit of the task takes.
        capacitance: ``(..., K)`` a processor at the frequency f draws ``capacitance``·f³ watts.
        overhead: ``(..., K)`` bits sent for each bit of the task.
        max_frequency: ``(..., K)`` in cycles per second.
        partial: each user may divide its energy between computing and offloading.
        offload: ``(..., K)`` bools, or 0 and 1, that fix the choice. The bound is then its own.
        tol: the relative gap to certify; 1e-6 in float64 and 1e-4 in float32 by default.
        max_nodes: the most branch-and-bound nodes to spend on a draw before returning ``GAP``.

    Returns:
        A ``Solution`` in the network's dtype. The draw axes of all arguments broadcast. A draw with
        bad values is flagged in ``status`` and affects no other.
    """
    network, partial = as_network(network), as_flag("partial", partial)
    instead = "leave those fields out, or maximize wpcn.recipes.device_offloading"
    refuse_devices(network, "offloading.solve", instead)
    refuse_antennas(network, "offloading.solve", "put the gains of a fixed beam in downlink")
    max_nodes = as_count("max_nodes", max_nodes, 1, 2**31 - 1)
    if partial and offload is not None:
        raise ValueError(
            "offload fixes a binary choice, so it does not go with partial=True; to keep a user "
            "from offloading there, set its uplink to 0"
        )
    work = Workload(bandwidth, cycles_per_bit, capacitance, overhead, max_frequency)._asdict()
    given = {**work, **({} if offload is None else {"offload": offload})}
    arrays = {name: as_real_array(name, value) for name, value in given.items()}
    task = Task(divides=partial, capped=not is_known_to_be(arrays["max_frequency"], math.inf))
    network, arrays = beside(network, arrays)
    offload = arrays.pop("offload", None)
    model = OffloadingModel(task, None if partial or offload is not None else max_nodes)
    inputs = Inputs(network, Workload(**arrays), offload, tolerance_per_draw(network, tol))
    return Solution(**primitive.solve(model, inputs, len(network.batch_shape), network.num_users))
