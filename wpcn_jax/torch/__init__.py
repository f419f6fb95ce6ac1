"""The solvers as PyTorch layers. They need the extra ``torch``."""

try:
    import torch as _torch  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ModuleNotFoundError(
        "wpcn_jax.torch needs PyTorch, which is not installed. Run pip install torch, or install "
        "wpcn-jax with its extra [torch]",
        name="torch",
    ) from None

from ._models import maximize, minimize
from ._solution import OffloadingSolution, Result, Solution
from ._solve import offload, solve
from ._wrap import wrap

__all__ = [
    "OffloadingSolution",
    "Result",
    "Solution",
    "maximize",
    "minimize",
    "offload",
    "solve",
    "wrap",
]
