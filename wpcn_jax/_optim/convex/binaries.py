"""Variables of a program that are 0 or 1: fixing them, and what rounding them would lose."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..sparse import Segments, take_rows, with_magnitude
from .kkt import Iterate, Scaled
from .planes import planes, with_one
from .program import Numbers, Program
from .ranges import SIGN_ROUNDING

FREE = 0.5
"""In a choice, a binary that is not fixed."""
LEAST_PRICE = 1e-3
"""Of a limit that a rounding would break, and of the rounding itself, in the objective's size."""


def with_choice(
    program: Program, numbers: Numbers, choice: Array, normalisation: int | None
) -> Numbers:
    """Each binary that is fixed goes into the constant terms, and its variable can only be 0.

    So τ ≤ 1 − b becomes τ ≤ 0 exactly, and τ is left out too. The constant term of a quotient's
    ``normalisation`` is that of its last variable.
    """
    forms, entries = program.forms, numbers.entries
    number = np.full(forms.shape[1], len(choice))
    number[1 + program.binary] = np.arange(len(choice))
    choice = jnp.concatenate([choice, jnp.full_like(choice[:1], FREE)])
    constant = forms.columns == np.where(forms.rows == normalisation, program.variables, 0)
    place = np.zeros(forms.shape[0], int)
    place[forms.rows[constant]] = np.flatnonzero(constant)
    own = np.flatnonzero(number[forms.columns] < len(program.binary))
    added, size = Segments(place[forms.rows[own]], len(entries)).reduce(
        jnp.add,
        lambda entry, value: with_magnitude(jnp.where(value == 1, entry, 0), 1),
        (entries, own),
        (choice, number[forms.columns[own]]),
    )
    total, noise = entries + added, SIGN_ROUNDING * float(jnp.finfo(entries.dtype).eps) * size
    # What cancels to within rounding is 0, and keeps its slope.
    total = jnp.where(jnp.abs(total) < noise, total - jax.lax.stop_gradient(total), total)
    entries = jnp.where(take_rows(choice, number[forms.columns]) == FREE, total, 0)
    free = take_rows(choice, number[1 : 1 + program.variables]) == FREE
    return numbers._replace(entries=entries, upper=jnp.where(free, numbers.upper, 0))


def rounding_losses(scaled: Scaled, at: Iterate, one: Array | float) -> Array:
    """What moving each binary alone to 0 and to ``one`` loses, with the price of what it breaks."""
    program, rows = scaled.program, scaled.structure.rows
    size = take_rows(scaled.scaling.size, program.binary)
    x, top = take_rows(at.x, program.binary), one / jnp.where(size > 0, size, 1)
    number = np.full(rows.shape[1], -1)
    number[1 + program.binary] = np.arange(len(x))
    own = np.flatnonzero((number[rows.columns] >= 0) & ~program.off_diagonal[rows.rows])
    entries = planes(program, scaled.problem, at.ratio)[0]
    worth = LEAST_PRICE * jnp.abs(rows.times(entries, with_one(at.x))[0])
    slack, dual = (scaled.parts(y)[0] for y in (jnp.where(scaled.paired, at.slack, 0), at.dual))
    equal = jnp.where(program.equal[rows.rows[own], None], 1, jnp.zeros_like(x[:1]))
    factors = (
        (entries, own),
        (with_one(slack, 0), rows.rows[own]),
        (with_one(jnp.abs(dual) + worth), rows.rows[own]),
        (equal, None),
    )

    def loss(entry: Array, room: Array, price: Array, equal: Array, move: Array) -> Array:
        left = room + entry * move
        return price * jnp.where(equal > 0, jnp.abs(left), jnp.maximum(-left, 0))

    segments, owners = Segments(number[rows.columns[own]], len(x)), number[rows.columns[own]]
    return jnp.stack(
        [
            segments.reduce(jnp.add, loss, *factors, (move, owners))
            + LEAST_PRICE * worth * jnp.abs(move) / top
            for move in (-x, top - x)
        ]
    )
