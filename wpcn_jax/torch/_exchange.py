"""One tensor into JAX and one array back, by DLPack. Neither side sees the other's writes."""

from collections.abc import Sequence

import jax
import numpy as np
import torch
from jax import Array


def common_device(tensors: Sequence[torch.Tensor]) -> torch.device:
    """Where results go. Tensors on the CPU follow those on another device."""
    if not tensors:
        return torch.get_default_device()
    others = {x.device for x in tensors if x.device.type != "cpu"}
    if len(others) > 1:
        names = " and ".join(sorted(map(str, others)))
        raise ValueError(f"the tensors are on {names}; move them to one device")
    return others.pop() if others else torch.device("cpu")


def _is_shared_gpu(device: torch.device) -> bool:
    """Whether JAX has this GPU too."""
    return device.type == "cuda" and any(
        x.platform == "gpu" and x.local_hardware_id == device.index for x in jax.local_devices()
    )


def to_jax(tensor: torch.Tensor) -> Array:
    """A copy, which goes by way of the host if JAX lacks the tensor's device."""
    shared = _is_shared_gpu(tensor.device)
    # New memory is dense and aligned, and has no pending conjugation or negation.
    own = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device if shared else "cpu")
    try:
        own.copy_(tensor.detach().to_dense())
    except RuntimeError as error:
        if "Batching rule" not in str(error):
            raise
        raise RuntimeError(
            "wpcn_jax.torch does not support vectorize=True or is_grads_batched=True; use "
            "torch.func.jacrev, jacfwd or vmap"
        ) from error
    if shared:
        with torch.cuda.device(tensor.device):  # PyTorch exports from the current GPU alone.
            return jax.dlpack.from_dlpack(own)
    # JAX's own import would commit the array to one CPU device, and leave the other cores idle.
    return jax.device_put(np.from_dlpack(own))


def to_torch(array: Array, device: torch.device) -> torch.Tensor:
    """A copy on ``device``. JAX may still need the original for a derivative."""
    if isinstance(array, Array) and len(places := array.devices()) == 1:
        platform = next(iter(places)).platform
        if platform == "cpu" or (platform == "gpu" and device.type == "cuda"):
            return torch.from_dlpack(array).to(device, copy=True)
    return torch.from_dlpack(np.array(array)).to(device)
