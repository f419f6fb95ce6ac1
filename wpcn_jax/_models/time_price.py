"""Newton's step for the price of time under half duplex, with one antenna or with one beam.

The price is the lower of two roots. At one the users fill what slot 0 leaves of the block when all
energy is spent; at the other their surplus just pays for slot 0.
"""

import jax.numpy as jnp
from jax import Array


def steps_to_roots(
    price: Array, pulse: Array, surplus: Array, time: Array, fall: Array
) -> tuple[Array, Array]:
    """The relative steps to the root that fills the block, and to the one that pays for slot 0.

    Args:
        price: of time.
        pulse: the time that slot 0 takes to send all energy.
        surplus, time: the users' totals at that price.
        fall: how fast that time falls as the price rises.
    """
    tiny = jnp.finfo(price.dtype).tiny
    surplus, time, fall = (jnp.maximum(x, tiny) for x in (surplus, time, fall))
    # The logarithms of both equations are convex, so a step from below never overshoots.
    fill = jnp.log(time / jnp.maximum(1 - pulse, tiny)) * time / (fall * price)
    pay = jnp.log(surplus / jnp.maximum(pulse * price, tiny)) / (1 + price * time / surplus)
    return fill, pay


def short_of_zero(step: Array) -> Array:
    """A relative step, shortened if it is downwards, so that the price stays positive."""
    return jnp.where(step > 0, step, step / (1 - step))
