"""XLA's CUDA compiler, building for an H100 on a machine that has no GPU.

It needs Linux, JAX's CUDA plugin and NVIDIA's assembler: ``docs/development.md`` has the command.
Import this before JAX starts.
"""

import contextlib
import functools
import logging
import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

from wpcn_jax._runtime import layout, plain, programs

logging.getLogger("jax._src.xla_bridge").setLevel(logging.CRITICAL)  # It finds no driver.
os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
WITHOUT_TRIALS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
"""Both would time kernels on the card."""
H100_SXM = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    "cuda_compute_capability": "{major: 9}",
}


@functools.cache
def _absent_card() -> jax.sharding.Sharding:
    jax.devices("cpu")
    card = " ".join(f"{name}: {value}" for name, value in H100_SXM.items())
    config = f'platform_name: "CUDA" runtime_version {{major: 13}} gpu_device_info {{{card}}}'
    found = topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(found.devices[0])


def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """``jit(function)`` for pytrees of arrays, or of their shapes. It cannot be run."""
    card = _absent_card()
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=card), arguments
    )
    traced = jax.jit(function).trace(*shapes)
    return traced.lower(lowering_platforms=("cuda",)).compile(WITHOUT_TRIALS)


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[list[programs.Recipe]]:
    """Plain calls run a GPU's programs on the CPU. Yields the list of those that they make."""
    made, make = [], programs.Program.of

    def noted(recipe: programs.Recipe) -> programs.Program:
        made.append(recipe)
        return make(recipe)

    with (
        mock.patch.object(plain, "layout_for", return_value=layout.layout_for("cuda")),
        mock.patch.object(programs.Program, "of", noted),
    ):
        yield made
