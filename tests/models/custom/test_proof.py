"""What is proven convex is convex, and what is not is never optimal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import exhaustive
from jax.scipy.special import logsumexp, xlogy
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import wpcn_jax as wpcn
from wpcn_jax import Status
from wpcn_jax._models.custom import causes


@pytest.fixture(autouse=True)
def _unsearched(monkeypatch):
    """A local search would compile for each model, and only the proof is tested."""
    monkeypatch.setattr(causes, "MAX_SEARCHED", 0)


UNARY = {
    "log": jnp.log,
    "log1p": jnp.log1p,
    "sqrt": jnp.sqrt,
    "exp": lambda x: jnp.exp(x / 4),
    "square": jnp.square,
    "cube": lambda x: x**3,
    "inverse": lambda x: 1 / x,
    "abs": jnp.abs,
    "softplus": jax.nn.softplus,
    "entropy": lambda x: x * jnp.log(x),
    "saturation": lambda x: x / (x + 2),
}
BINARY = {
    "add": jnp.add,
    "min": jnp.minimum,
    "max": jnp.maximum,
    "mean": lambda x, y: jnp.sqrt(x * y),
    "rate": lambda t, x: t * jnp.log(1 + x / t),
    "energy": lambda t, x: t * jnp.expm1(x / (4 * t)),
    "quadratic over linear": lambda x, t: x * x / t,
    "norm": lambda x, y: jnp.sqrt(x * x + y * y),
    "product": jnp.multiply,
}


def expression(dice, depth, used):
    """A function of two unknowns and of coefficients, whose signs differ from draw to draw."""
    used.append(index := len(used))
    if depth == 0:
        own = dice.integers(2)
        return lambda x, c: c[index, 0] * x[own] + c[index, 1]
    table = UNARY if dice.random() < 0.55 else BINARY
    function = table[dice.choice(list(table))]
    parts = [expression(dice, dice.integers(depth), used) for _ in range(1 + (table is BINARY))]
    return lambda x, c: c[index, 0] * function(*(part(x, c) for part in parts))


def check_random_model(seed, draws=96):
    """Returns how many draws were proven concave, and how many were seen not to be."""
    dice, used = np.random.default_rng(seed), []
    terms = [expression(dice, 1 + seed % 3, used) for _ in range(1 + seed % 2)]

    def objective(x, c):
        return sum(term(x, c) for term in terms)

    def model(m, data):
        return objective(
            m.variable("x", 2, lower=data["lower"], upper=data["lower"] + 2), data["c"]
        )

    shape = draws, len(used), 2
    c = dice.uniform(0.3, 2, shape) * np.where(dice.random(shape) < [0.35, 0.1], -1, 1)
    lower = dice.choice([0.0, 0.5, 0.5, -1.0], (draws, 2))
    result = jax.device_get(wpcn.maximize(model, {"c": c, "lower": lower}))
    ends = lower[:, None] + dice.uniform(0, 2, (2, draws, 400, 2))
    points = np.stack([*ends, ends.mean(0)])
    at = jax.vmap(jax.vmap(jax.vmap(objective, (0, None))), (0, None))
    first, last, middle = values = np.asarray(jax.jit(at)(points, c))
    margin = 1e-9 * (1 + np.abs(values).sum(0))
    bent = (np.isfinite(first + last) & ~(middle >= (first + last) / 2 - margin)).any(1)
    proven = np.isin(result.status, (Status.OPTIMAL, Status.GAP)) & (result.bound < np.inf)
    # A quotient is solved though it is only quasiconcave, and a product of two factors is none.
    assert not (proven & bent).any() or is_quasiconcave(first, last, middle, margin)[proven].all()
    best = np.where(np.isfinite(values), values, -np.inf).max((0, 2))
    assert not (best > result.bound + 1e-9 * np.abs(best)).any()
    # The optimum may be 0, which has no relative gap, or lie at the edge of the domain.
    assert (result.ok | ~proven | (np.abs(best) < 0.05) | ~np.isfinite(values).all((0, 2))).all()
    if (local := result.status == Status.LOCAL).any():
        near = result["x"][:, None] + dice.uniform(-1e-4, 1e-4, (1, draws, 400, 2))
        near = np.clip(near, lower[:, None], lower[:, None] + 2)
        gains = np.asarray(jax.jit(at)(near, c))[0] - result.value[:, None]
        assert not (gains > 1e-6 * (1 + np.abs(result.value[:, None])))[local].any()
    return proven.sum(), bent.sum(), local.sum()


def is_quasiconcave(first, last, middle, margin):
    return ~(np.isfinite(first + last) & ~(middle >= np.minimum(first, last) - margin)).any(1)


@pytest.mark.parametrize(
    "seeds", [range(3), *(exhaustive(range(x, x + 9)) for x in (3, 12))], ids=str
)
def test_every_verdict_on_random_expressions_holds_on_sampled_chords(seeds):
    with np.errstate(invalid="ignore"):
        proven, bent = np.sum([check_random_model(seed)[:2] for seed in seeds], 0)
    assert min(proven, bent) >= 10


@pytest.mark.exhaustive
def test_no_step_improves_on_a_local_optimum_of_a_random_expression(monkeypatch):
    monkeypatch.undo()
    with np.errstate(invalid="ignore"):
        assert sum(check_random_model(seed)[2] for seed in (0, 1, 2, 3, 7)) >= 100


@jax.custom_jvp
def lying(x):
    return x * x


lying.defjvp(lambda x, dx: (x[0] * x[0], -2 * x[0] * dx[0]))

TRAPS = {
    "the where": lambda x: jnp.where(x[0] > 0.5, x[0], 1 - 3 * x[0]),
    "the custom_jvp": lambda x: lying(x[0] - 0.4),
    "the product": lambda x: x[0] * x[1],
    "the loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * y, x[0]),
    "the sin": lambda x: jnp.sin(9 * x[0]),
    "the sort": lambda x: jnp.sort(x)[1],
    "the quotient": lambda x: jnp.log(1 + x[0] / x[1]),
}


@pytest.mark.parametrize("name", TRAPS)
def test_a_trap_ends_the_proof_and_is_named_with_its_line(name):
    result = wpcn.maximize(lambda m, _: TRAPS[name](m.variable("x", 2, upper=1)))
    assert (result.status, result.bound) == (Status.UNDECIDED, np.inf)
    line = TRAPS[name].__code__.co_firstlineno
    assert f"at {__file__}, line {line}" in result.explain()
    assert name in result.explain()


def test_signs_and_ranges_are_proven_for_each_draw():
    def model(m, data):
        x, y = m.variable("x", upper=2), m.variable("y", 2)
        m.require("sum", y.sum(), at_most=data["most"])
        rest = 1 - y[0] - y[1]
        return (
            data["sign"] * jnp.log1p(x)
            + rest * jnp.log(1 + y[0] / rest)
            - (jnp.abs(x) - data["shift"]) ** 2
        )

    data = {"sign": [1.0, -1, 1, 1], "most": [1.0, 1, 1.5, 1], "shift": [0.0, 0, 0, 1]}
    result = wpcn.maximize(model, {name: np.array(x) for name, x in data.items()})
    assert np.asarray(result.status).tolist() == [Status.OPTIMAL, *[Status.UNDECIDED] * 3]
    x = (np.sqrt(3) - 1) / 2
    assert_allclose(result.value[0], np.log1p(x) - x * x + 1 / np.e, 1e-8)
    assert (np.asarray(result.bound[1:]) == np.inf).all()
    for index, words in enumerate(["curves the wrong way", "at least 0", "not monotone"], 1):
        assert words in result.explain(index)


def test_a_guard_against_nan_is_a_where_like_any_other():
    def model(m, _):
        level = jnp.log(m.variable("x", upper=1) - 0.5)
        return jnp.where(jnp.isfinite(level), level, 0)

    assert wpcn.maximize(model).status == Status.UNDECIDED


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "limit",
    [lambda x, y: (x + y - 4) / x - 0.5, lambda x, y: jnp.log(x * y) - 0.5],
    ids=["ratio", "log"],
)
def test_a_limit_does_not_prove_the_signs_that_its_rewriting_needs(limit):
    """Both hold at x = y = −2, but not as they would be rewritten for x, y ≥ 0."""

    def model(m, _):
        x, y = m.variable("x", 2, lower=-2, upper=1)
        m.require("limit", limit(x, y), at_least=0)
        return x

    result = wpcn.minimize(model)
    assert (result.status, result.bound) == (Status.UNDECIDED, -np.inf)


@pytest.mark.exhaustive
def test_an_index_out_of_range_has_its_fill_value():
    def model(m, index):
        return m.variable("x", 2, upper=1).at[index].get(mode="fill", fill_value=5.0)

    assert_allclose(wpcn.maximize(model, np.array([1, 7])).check().bound, [1, 5], 1e-6)


ORDER = np.array([2, 0, 1])
TABLE = wpcn.harvesters.Table([0.2, 0.5, 1.0], [0.4, 0.7, 0.8])
SPELLINGS = {
    "two logs": lambda x: x[0] * jnp.log(x[0] + 3 * x[1]) - x[0] * jnp.log(x[0]) + jnp.cbrt(x[2]),
    "entropy": lambda x: -xlogy(x, x).sum() - x[0] * jnp.log(x[0] / x[1]),
    "means": lambda x: x[0] ** 0.3 * x[1] ** 0.7 + jnp.log(jnp.prod(x)) / 9 - 0.01 / (x[1] * x[2]),
    "powers": lambda x: (
        -((x[0] - 0.5) ** 2.0) - (x[1] - 2) ** 4 / 9 - x[2] ** 3 / x[0] + x[2] * (3 - x[2])
    ),
    "soft maxima": lambda x: (
        -logsumexp(3 * x[:2]) - jax.nn.softplus(-9 * x[2]) - jnp.linalg.norm(x - 1)
    ),
    "queues": lambda x: (
        -x[0] / (1 - x[0]) - (1 + x[2]) / x[2] / 9 + 3 * (1 - jnp.exp(-x[0]) * jnp.exp(-x[1]))
    ),
    "indices": lambda x: (
        (x[ORDER] * jnp.log1p(jnp.roll(x, 1) / x[0:3])[ORDER]).sum()
        + jnp.sqrt(x.at[ORDER[:2]].add(1.0))[1]
    ),
    "a table": lambda x: (
        wpcn.perspective(TABLE, x[0], x[1] / 2) + jnp.sqrt(x[2]) - jax.nn.relu(x[0] - 0.2)
    ),
}


@pytest.mark.parametrize("name", ["two logs", *map(exhaustive, list(SPELLINGS)[1:])])
def test_a_formula_is_known_however_it_is_spelt(name):
    def model(m, _):
        x = m.variable("x", 3)
        m.require("sum", x.sum(), at_most=1)
        return SPELLINGS[name](x)

    result, function = wpcn.maximize(model).check(), jax.jit(SPELLINGS[name])

    def loss(z):
        shares = np.exp(np.r_[z, 0])
        return -float(function(shares[:3] / shares.sum()))

    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 3000}
    searched = -minimize(loss, np.zeros(3), method="Nelder-Mead", options=options).fun
    assert searched <= result.bound
    assert_allclose(result.value, searched, 1e-4)


@pytest.mark.exhaustive
def test_a_table_that_is_not_concave_ends_the_proof():
    table = wpcn.harvesters.Table([0.2, 0.5, 1.0], [0.1, 0.7, 0.8])
    result = wpcn.maximize(lambda m, _: table(m.variable("x", upper=1)))
    assert not result.ok
    assert "the Table at" in result.explain()
    assert "is not concave" in result.explain()
