"""The weighted sum rate under half duplex: the λ that minimises λ + max(0, Σ u(λ) − λ/κ).

That is the lower of the two roots of ``time_price``, found by Newton's method.
"""

import jax.numpy as jnp
from jax import Array

from ..._optim.roots import Trial, find_root
from ..._physics.level import exp_terms, least_price, level
from ..time_price import short_of_zero, steps_to_roots
from .dual import Relaxed
from .problem import Problem
from .user import Reply, reply

MAX_STEPS = 60
"""The steps are monotone, so this only limits a search that has broken down."""
GAP_SHARE = 1 / 8
"""The share of ``tol`` by which an inexact price may loosen the bound."""
LINEAR_STEP = 0.3
"""In √eps. A step this short is exact when applied to first order."""
LEAST_PULSE = 1e-15
"""So short a slot 0 is always paid for; the floor keeps the gain per unit of its time finite."""


def pooled_price(problem: Problem) -> tuple[Array, Array]:
    """The price of time if all users were one, and that one's weight. Exact for equal weights."""
    worth = problem.weight * problem.gain
    tiny = float(jnp.finfo(worth.dtype).tiny)
    total = worth.sum(0)
    weight = jnp.maximum((worth * problem.weight).sum(0) / jnp.maximum(total, tiny), tiny**0.5)
    gain, pulse = total / weight, problem.pulse
    filled = jnp.log1p(gain / jnp.where(pulse < 1, 1 - pulse, 1))
    paid = level(jnp.zeros_like(gain), gain * (1 / jnp.maximum(pulse, LEAST_PULSE)))[0]
    y = jnp.where(
        pulse >= 1, paid, jnp.where(pulse > LEAST_PULSE, jnp.minimum(filled, paid), filled)
    )
    return jnp.maximum(weight * exp_terms(y)[2], least_price(y)), weight


def relax(problem: Problem) -> Relaxed:
    """Minimise the dual with every user's slot silent."""
    pulse = problem.pulse
    info = jnp.finfo(pulse.dtype)

    def attempt(price: Array, _: Reply) -> Trial:
        users = reply(problem, problem.weight, price, 0.0)
        surplus, time, curvature = (x.sum(0) for x in users[:3])
        fill, pay = steps_to_roots(price, pulse, surplus, time, curvature)
        x = jnp.where(pulse >= 1, pay, jnp.where(pulse > 0, jnp.minimum(fill, pay), fill))
        change = price * short_of_zero(x)
        # A price that is too low loosens the bound by its error times the time per unit of energy.
        error = jnp.where(x > 0, x * jnp.maximum(time + pulse, 1), -x)
        allowed = jnp.minimum(GAP_SHARE * problem.tol, LINEAR_STEP * info.eps**0.5)
        rough = (error > allowed) & (abs(x) > 2 * info.eps)
        done = ~rough | (price + change < least_price(price))
        return Trial(price + change, x, done, users)

    blank = jnp.zeros_like(problem.gain)
    first = pooled_price(problem)[0], Reply(blank, blank, blank, blank)
    price, users, _ = find_root(attempt, *first, MAX_STEPS, freeze=False)

    # The step that was too small to take is applied to first order.
    surplus, time, curvature = (x.sum(0) for x in users[:3])
    fill = (time + pulse - 1) / jnp.maximum(curvature, info.tiny)
    pay = (surplus - pulse * price) / jnp.maximum(time + pulse, info.tiny)
    limit = info.eps**0.5 * price
    change = jnp.clip(jnp.where(pulse >= 1, pay, jnp.minimum(fill, pay)), -limit, limit)
    times = jnp.maximum(users.time - users.curvature * change, 0)
    bound = price + jnp.maximum(surplus - pulse * price, 0)
    zero = jnp.zeros_like(price)
    rate = times * users.level
    return Relaxed(bound, price + change, zero, problem.weight, times, blank, rate, blank - 1)
