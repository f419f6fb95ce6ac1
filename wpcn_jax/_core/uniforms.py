"""Random numbers that depend on a seed, a draw's number and a user's alone.

They are the keys that ``jax.random.fold_in`` makes, which unlike ``jax.random.uniform`` depend on
no JAX flag and on no array shape. numpy makes the same bits, with nothing to compile.
"""

import functools
import math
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


@functools.partial(jnp.vectorize, signature="(),(),()->(),()")
def _traced_fold_in(first: Array, second: Array, data: Array) -> tuple[Array, ...]:
    key = jax.random.wrap_key_data(jnp.stack([first, second]), impl="threefry2x32")
    return tuple(jax.random.key_data(jax.random.fold_in(key, data)))


def _folded(xp: Any, key: Any, *counters: Any) -> Any:
    """The two words of ``key`` after each of ``counters``, which broadcast."""
    for data in counters:
        key = _fold_in(key, data) if xp is np else _traced_fold_in(*xp.broadcast_arrays(*key, data))
    return key


def _inside_unit_interval(xp: Any, bits: Any, dtype: Any) -> Any:
    return xp.minimum((bits.astype(dtype) + 0.5) * 2.0**-32, 1 - np.finfo(dtype).epsneg)


def of_users(xp: Any, seed: Any, draw: Any, users: int, dtype: Any) -> list[Any]:
    """Five ``(draws, users)`` arrays."""
    counters = xp.arange(_KEYS_PER_USER * users, dtype=np.uint32).reshape(users, -1).T[..., None]
    words = _folded(xp, (seed[:1], seed[1:]), draw, counters)
    bits = (words[index % 2][index // 2] for index in range(_NUMBERS_PER_USER))
    return [_inside_unit_interval(xp, x, dtype).T for x in bits]


def of_antennas(xp: Any, seed: Any, draw: Any, users: int, antennas: int, dtype: Any) -> list[Any]:
    """One ``(draws, users)`` array, and four ``(draws, users, antennas)``.

    The first is the word of a user's last key that ``of_users`` leaves. Antenna 0 has the last
    four numbers of ``of_users``, and each other antenna has two keys made from that last key.
    """
    last = _KEYS_PER_USER * xp.arange(1, users + 1, dtype=np.uint32)[:, None] - np.uint32(1)
    key = _folded(xp, (seed[:1], seed[1:]), draw[:, None, None], last)
    words = _folded(xp, key, xp.arange(_LINKS, _LINKS * antennas, dtype=np.uint32))
    bits = xp.stack([word[..., link::_LINKS] for link in range(_LINKS) for word in words])
    first = xp.stack(of_users(xp, seed, draw, users, dtype)[1:])[..., None]
    spare, others = (_inside_unit_interval(xp, x, dtype) for x in (key[1][..., 0], bits))
    return [spare, *xp.concatenate([first, others], -1)]


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _in_jax(kind: Any, seed: Array, start: Array, shape: tuple[int, ...], dtype: Any) -> Any:
    return kind(jnp, seed, start + jnp.arange(shape[0], dtype=np.uint32), *shape[1:], dtype)


def numbers(xp: Any, kind: Any, seed: Any, start: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """``of_users`` or ``of_antennas``: in (0, 1), and the same in either dtype up to rounding."""
    if xp is not np:
        return _in_jax(kind, seed, start, shape, dtype)
    draw = np.arange(shape[0], dtype=np.uint32) + np.asarray(start)
    step = max(_PIECE // (_KEYS_PER_USER * math.prod(shape[1:])), 1)
    whole = [np.empty(shape[: x.ndim], dtype) for x in kind(np, seed, draw[:0], *shape[1:], dtype)]
    for first in range(0, len(draw), step):
        piece = kind(np, seed, draw[first : first + step], *shape[1:], dtype)
        for array, rows in zip(whole, piece, strict=True):
            array[first : first + step] = rows
    return whole


def from_first_key(rows: int, columns: int) -> np.ndarray:
    """Row i has the float32 numbers that JAX, by default, draws from ``fold_in(key(0), i)``."""
    row, column = (np.arange(count, dtype=np.uint32) for count in (rows, columns))
    first, second = _folded(np, np.zeros((2, 1, 1), np.uint32), row[:, None], column)
    return ((first ^ second) >> 9).astype(np.float32) * np.float32(2.0**-23)
