"""Random numbers that depend on a seed, a draw's number and a user's alone.

They are the keys that ``jax.random.fold_in`` makes, which unlike ``jax.random.uniform`` depend on
no JAX flag and on no array shape. numpy makes the same bits, with nothing to compile.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_KEYS_PER_USER, _NUMBERS_PER_USER = 3, 5
_PIECE = 2**15
"""Keys that numpy makes at a time, so that its hundred passes over them stay in the cache."""

# Threefry-2x32 with 20 rounds, of Salmon, Moraes, Dror and Shaw (2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def _fold_in(key: tuple[np.ndarray, np.ndarray], data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    second = key[1] + data
    first, spare = np.broadcast_to(key[0], second.shape).copy(), np.empty_like(second)
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first += second
            np.right_shift(second, 32 - bits, out=spare)
            second <<= bits
            second |= spare
            second ^= first
        first += schedule[group % 3]
        second += schedule[(group + 1) % 3] + np.uint32(group)
    return first, second


def _inside_unit_interval(xp: Any, bits: Any, dtype: Any) -> Any:
    return xp.minimum((bits.astype(dtype) + 0.5) * 2.0**-32, 1 - np.finfo(dtype).epsneg)


def in_numpy(seed: np.ndarray, start: Any, draws: int, users: int, dtype: Any) -> np.ndarray:
    """``(5, draws, users)`` numbers in (0, 1), the same in either dtype up to rounding."""
    numbers = np.empty((_NUMBERS_PER_USER, draws, users), dtype)
    counters = np.arange(_KEYS_PER_USER * users, dtype=np.uint32).reshape(users, -1).T[..., None]
    step = max(_PIECE // counters.size, 1)
    for first in range(0, draws, step):
        draw = np.arange(first, min(first + step, draws), dtype=np.uint32) + np.asarray(start)
        words = _fold_in(_fold_in((seed[:1], seed[1:]), draw), counters)
        for index, rows in enumerate(numbers):
            bits = words[index % 2][index // 2]
            rows[first : first + step] = _inside_unit_interval(np, bits, dtype).T
    return numbers


def from_first_key(rows: int, columns: int) -> np.ndarray:
    """Row i has the float32 numbers that JAX, by default, draws from ``fold_in(key(0), i)``."""
    zero = np.zeros((1, 1), np.uint32)
    keys = _fold_in((zero, zero), np.arange(rows, dtype=np.uint32)[:, None])
    first, second = _fold_in(keys, np.arange(columns, dtype=np.uint32))
    return ((first ^ second) >> 9).astype(np.float32) * np.float32(2.0**-23)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def in_jax(seed: Array, start: Array, draws: int, users: int, dtype: Any) -> Array:
    """The same numbers."""
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")

    def one(draw: Array, counter: Array) -> Array:
        return jax.random.key_data(jax.random.fold_in(jax.random.fold_in(key, draw), counter))

    counters = jnp.arange(_KEYS_PER_USER * users, dtype=jnp.uint32)
    bits = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(
        start + jnp.arange(draws, dtype=jnp.uint32), counters
    )
    bits = jnp.moveaxis(bits.reshape(draws, users, 2 * _KEYS_PER_USER), -1, 0)
    return _inside_unit_interval(jnp, bits[:_NUMBERS_PER_USER], dtype)
