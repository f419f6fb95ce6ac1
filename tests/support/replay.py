"""Checks of a user's model that use only its function and its results."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from slopes import direction


class Replay:
    """Runs a model on one draw's returned point, and notes how far its limits are missed."""

    def __init__(self, result):
        self.result, self.misses = result, [0.0]

    def variable(self, name, shape=(), lower=0, upper=np.inf):
        x = np.asarray(self.result[name])
        assert ((x >= np.asarray(lower)) & (x <= np.asarray(upper))).all()
        return x

    def binary(self, name, shape=()):
        assert np.isin(self.result[name], (0, 1)).all()
        return np.asarray(self.result[name])

    def covariance(self, name, size, trace):
        self.require(name, np.trace(self.result[name]).real, at_most=trace)
        self.require_semidefinite(name, self.result[name])
        return np.asarray(self.result[name])

    def require_semidefinite(self, name, matrix):
        matrix = np.asarray(matrix)
        size = max(np.abs(matrix).max(), 1e-5)
        assert_allclose(matrix, matrix.conj().swapaxes(-1, -2), 0, 1e-12 * size)
        self.misses.append(-np.linalg.eigvalsh(matrix).min() / size)

    def require(self, name, value, at_most=None, at_least=None, equal_to=None):
        for low, high in (
            (value, at_most),
            (at_least, value),
            (value, equal_to),
            (equal_to, value),
        ):
            if low is not None and high is not None and not np.isinf(high).all():
                low, high = np.asarray(low), np.asarray(high)
                self.misses.append(
                    (low - high).max() / max(np.abs(low).max(), np.abs(high).max(), 1e-5)
                )

    def report(self, name, value):
        assert_allclose(self.result[name], value, 1e-6, 1e-9 * np.abs(value).max())
        return value


def draw_of(data, index):
    return jax.tree.map(lambda x: np.asarray(x)[index], data)


def audit(model, data, result, draws):
    """The first draws that have a point meet their limits, and have the value that they state."""
    result = jax.device_get(result)
    for index in np.flatnonzero(np.isfinite(result.value))[:draws]:
        replay = Replay(result[index])
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            assert_allclose(model(replay, draw_of(data, index)), result.value[index], 1e-9)
        assert max(replay.misses) <= 1e-10


def assert_slopes_match_differences(results, data, least_smooth, step=1e-4, error=2e-3):
    """``results(data)`` are arrays with a first axis of draws.

    A draw is judged unless its two one-sided differences disagree, as they do across a kink.
    """
    along = direction(jax.device_get(data))
    at, slopes = jax.device_get(jax.jvp(results, (data,), (along,)))
    after, before = (
        jax.device_get(results(jax.tree.map(lambda x, y, h=h: x + h * y, data, along)))
        for h in (step, -step)
    )

    def largest(x):
        return np.abs(x).reshape(len(x), -1).max(1)

    smooth, wrong = True, False
    for x, slope, up, down in zip(at, slopes, after, before, strict=True):
        size = largest(x) + largest(up - down) / (2 * step)
        smooth &= largest(up + down - 2 * x) <= error * step * size
        wrong |= ~(largest(slope - (up - down) / (2 * step)) <= error * size)
    assert not (smooth & wrong).any(), np.flatnonzero(smooth & wrong)
    assert smooth.sum() >= least_smooth, smooth.sum()
