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
_LINKS = 2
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


def of_array_in_numpy(
    seed: np.ndarray, start: Any, shape: tuple[int, int, int], dtype: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Numbers for an antenna array: ``(draws, users)``, and ``(4, draws, users, antennas)``.

    The first is the word of a user's last key that ``in_numpy`` leaves. Antenna 0 has the last
    four numbers of ``in_numpy``, and each other antenna has two keys made from that last key.
    """
    draws, users, antennas = shape
    spare, numbers = np.empty((draws, users), dtype), np.empty((2 * _LINKS, *shape), dtype)
    numbers[..., 0] = in_numpy(seed, start, draws, users, dtype)[1:]
    last = _KEYS_PER_USER * np.arange(1, users + 1, dtype=np.uint32)[:, None] - np.uint32(1)
    counters = np.arange(_LINKS, _LINKS * antennas, dtype=np.uint32)
    step = max(_PIECE // (_LINKS * users * antennas), 1)
    for first in range(0, draws, step):
        rows = slice(first, min(first + step, draws))
        draw = np.arange(rows.start, rows.stop, dtype=np.uint32)[:, None, None] + np.asarray(start)
        key = _fold_in(_fold_in((seed[:1], seed[1:]), draw), last)
        spare[rows] = _inside_unit_interval(np, key[1][..., 0], dtype)
        words = _fold_in(key, counters)
        for index, others in enumerate(numbers[..., 1:]):
            bits = words[index % 2][..., index // 2 :: _LINKS]
            others[rows] = _inside_unit_interval(np, bits, dtype)
    return spare, numbers


@functools.partial(jax.jit, static_argnums=(2, 3))
def of_array_in_jax(
    seed: Array, start: Array, shape: tuple[int, int, int], dtype: Any
) -> tuple[Array, Array]:
    """The same numbers."""
    draws, users, antennas = shape
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    counters = jnp.arange(_LINKS, _LINKS * antennas, dtype=jnp.uint32)

    def one(draw: Array, last: Array) -> tuple[Array, Array]:
        own = jax.random.fold_in(jax.random.fold_in(key, draw), last)
        others = jax.vmap(jax.random.fold_in, (None, 0))(own, counters)
        return jax.random.key_data(own)[1], jax.random.key_data(others)

    spare, bits = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(
        start + jnp.arange(draws, dtype=jnp.uint32),
        _KEYS_PER_USER * jnp.arange(1, users + 1, dtype=jnp.uint32) - 1,
    )
    bits = jnp.moveaxis(bits.reshape(draws, users, antennas - 1, 2 * _LINKS), -1, 0)
    first = in_jax(seed, start, draws, users, dtype)[1:, ..., None]
    numbers = jnp.concatenate([first, _inside_unit_interval(jnp, bits, dtype)], -1)
    return _inside_unit_interval(jnp, spare, dtype), numbers
