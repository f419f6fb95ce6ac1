"""What the first release had in ``wpcn_jax.cli``."""

from .._runtime.cache import folder

ADAPTERS = {"runtime": {"cache_folder": folder}}
