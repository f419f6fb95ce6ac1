"""Every cell of the table in docs/support.md is tried.

A row's probes use a column's model as a user would, and check the result. They pass for a yes, are
refused for a no, and meet an unknown argument or flag for a dash.
"""

import dataclasses
import re
from functools import partial

import jax
import numpy as np
import pytest
from cases import USERS, assert_feasible, on_host
from commands import ROOT, call, read_table
from device_oracles import EXTRAS, LOGISTIC
from numpy.testing import assert_allclose

import wpcn_jax as wpcn

DRAWS, ANTENNAS, SI, STEP = 8, 3, 1e-9, 1e-4
SCENARIO = {"distance_range": (1, 3), "p_avg": 1.0, "peak_ratio": 4, "noise": 1e-9}
DRAW_FLAGS = f"--draws {DRAWS} --users {USERS} --distance-range 1,3"
STUDY_FLAGS = f"{DRAW_FLAGS} --p-avg 1W --peak-ratio 4 --noise 1e-9W --si 0"


@dataclasses.dataclass(frozen=True)
class Model:
    """What a column adds to ideal users, and the words that name it in a refusal."""

    cause: str = ""
    fields: dict = dataclasses.field(default_factory=dict)
    antennas: bool = False
    workload: dict = dataclasses.field(default_factory=dict)
    flags: str = ""

    def __or__(self, other):
        return Model(
            fields=self.fields | other.fields,
            antennas=self.antennas or other.antennas,
            workload=self.workload | other.workload,
            flags=f"{self.flags} {other.flags}",
        )

    @property
    def study_flags(self):
        """For seeded draws. ``flags`` are for a file, which holds the antennas itself."""
        return self.flags + f" --antennas {ANTENNAS}" * self.antennas

    def network(self, **changed):
        if self.antennas:
            drawn = wpcn.scenarios.linear_array(DRAWS, USERS, ANTENNAS, **SCENARIO)
        else:
            drawn = wpcn.scenarios.paper(DRAWS, USERS, **SCENARIO)
        return drawn.replace(**self.fields | changed)

    def inputs(self):
        """The numbers that make this model what it is, and the gains."""
        network = self.network()
        names = ["downlink", *(name for name in network.optional_fields if name != "causal")]
        return on_host({name: getattr(network, name) for name in names} | self.workload)

    def solve(self, inputs=None, **options):
        """With some inputs changed; in half duplex, which compiles soonest, unless told."""
        fields = self.workload | (inputs or {})
        workload = {name: fields.pop(name) for name in self.workload}
        if workload:
            return wpcn.offloading.solve(self.network(**fields), **workload, **options)
        return wpcn.solve(self.network(**fields), **{"protocol": "hd"} | options)


MODELS = {
    "ideal users": Model(),
    "device fields": Model(
        "circuit_power",
        {"circuit_power": 5e-5, "stored_energy": 1e-5, "max_transmit_power": 1e-3, "causal": True},
        flags="--circuit-power 50uW --stored-energy 10uJ --max-transmit-power 1mW --causal",
    ),
    "harvester": Model(
        "harvester", {"harvester": LOGISTIC}, flags="--harvester logistic:4mW,1500,2.2mW"
    ),
    "antennas": Model("antennas", antennas=True),
    "offloading": Model(
        "offloading",
        workload={"bandwidth": 1e6, "cycles_per_bit": 80.0},
        flags="--bandwidth 1MHz --cycles-per-bit 80",
    ),
}
IDEAL, DEVICES, HARVESTER, ARRAY, OFFLOADING = MODELS.values()


def differ(first, second):
    return not np.allclose(first, second, rtol=1e-4, atol=0)


def assert_scored(network, found, protocol="hd"):
    """The allocation is feasible, and has the rates that the whole model gives it."""
    assert_feasible(network, found.tau, found.energy)
    rates = wpcn.rates(network, found.tau, found.energy, protocol, covariance=found.covariance)
    assert_allclose(found.rates, rates, rtol=1e-9, atol=1e-12)


# Protocols, objectives and combinations


def solves(model, changed=None, **options):
    """The optimum is certified, and each of the model's inputs has a say in it."""
    changed = changed or {}
    best = on_host(model.solve(changed, **options).check())
    assert np.isfinite(best.value).all()
    for name, x in model.inputs().items():
        lower = {name: jax.tree.map(lambda x: 0.9 * x, x)}
        assert differ(model.solve(changed | lower, **options).value, best.value), name
    if not model.workload:
        assert_scored(model.network(**changed), best, options.get("protocol", "hd"))
    return best


def half_duplex(model):
    assert not solves(model, protocol="hd").energy[:, 1:].any()


def full_duplex(model, protocol, si):
    best = solves(model, {"si": si}, protocol=protocol)
    assert best.energy[:, 1:].any()
    others = [{"si": 2 * si}] if si else []
    for changed in others + [{"si": si, "causal": False}] * ("causal" in model.fields):
        network = model.network(**changed)
        rates = wpcn.rates(network, best.tau, best.energy, protocol, covariance=best.covariance)
        assert differ(rates, best.rates), changed


def impulse(model):
    best = solves(model, {"p_peak": np.inf}, protocol="split")
    assert (best.power[:, 0] == np.inf).all()


def objective(model, name, formula):
    weights = np.linspace(1, 1.3, USERS)
    best = solves(model, {"weights": weights}, **({} if name is None else {"objective": name}))
    assert_allclose(best.value, formula(weights, best.rates), rtol=1e-9)


def minimum_rates(model):
    free = solves(model, min_rates=np.zeros(USERS))
    demands = 0.3 * np.asarray(model.solve(objective="max-min").value)[:, None] * np.ones(USERS)
    assert (free.rates < 0.99 * demands).any()
    assert (model.solve(min_rates=demands).check().rates >= demands * (1 - 1e-6)).all()


def fair_minimum_rates(model, name):
    solves(model, objective=name, min_rates=0.01)


def combined(model, other):
    solves(model | other)


# Derivatives, along a line on which each of the model's inputs grows at its own rate


def on_line(model, result):
    inputs, rng = model.inputs(), np.random.default_rng(0)
    along = jax.tree.map(lambda x: x * rng.uniform(0, 1, x.shape), inputs)

    def at(t):
        grown = jax.tree.map(lambda x, y: x + t.astype(x.dtype) * y, inputs, along)
        return getattr(model.solve(grown, tol=1e-10), result)

    return at


def slope(function):
    return lambda t: jax.jvp(function, (t,), (np.float64(1),))[1]


def assert_is_slope(found, function):
    expected = (function(np.float64(STEP)) - function(np.float64(-STEP))) / (2 * STEP)
    assert abs(expected).max() > 1e-3
    assert_allclose(found, expected, atol=1e-3 * abs(expected).max())


def gradient(model):
    return on_host(jax.grad(lambda x: model.solve(x, tol=1e-10).value.sum())(model.inputs()))


def value_derivative(model):
    inputs = model.inputs()

    def total(name, t):
        grown = jax.tree.map(lambda x: x * (1 + t), inputs[name])
        return model.solve({name: grown}, tol=1e-10).value.sum()

    for name, found in gradient(model).items():
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(inputs[name]), strict=True)
        assert_is_slope(sum((x * y).real.sum() for x, y in pairs), partial(total, name))


def allocation_derivative(model):
    tau = on_line(model, "tau")
    assert_is_slope(slope(tau)(np.float64(0)), tau)


def second_derivative(model):
    first = slope(on_line(model, "value"))
    assert_is_slope(slope(first)(np.float64(0)), first)


def transformed(model):
    value, points = on_line(model, "value"), np.array([0, 0.1])
    assert_allclose(jax.jit(jax.vmap(value))(points), [value(t) for t in points], rtol=1e-8)


def layer(model):
    torch = pytest.importorskip("torch")
    tensors = jax.tree.map(lambda x: torch.tensor(x, requires_grad=True), model.inputs())
    solve = wpcn.torch.offload if model.workload else partial(wpcn.torch.solve, protocol="hd")
    best = solve(**vars(model.network()) | tensors, tol=1e-10).check()
    assert_allclose(best.numpy().value, model.solve(tol=1e-10).value, rtol=1e-9)
    best.value.sum().backward()
    for x, expected in zip(*map(jax.tree.leaves, (tensors, gradient(model))), strict=True):
        assert expected.any()
        assert_allclose(x.grad, expected.conj(), atol=1e-6 * abs(expected).max())


# Other functions. They would take a workload as arguments, if they took one at all.


def optimizes(model):
    found = on_host(wpcn.optimize(model.network(), "hd", **model.workload))
    assert_scored(model.network(), found)
    assert_allclose(found.value, model.solve().value, rtol=1e-2)


def records(model):
    path = on_host(wpcn.trajectory(model.network(), "hd", **model.workload))
    assert_allclose(path.value.max((1, 2)), model.solve().value, rtol=1e-2)


def region(model):
    directions = np.eye(USERS) + 1
    found = wpcn.rate_region(model.network(), "hd", directions=directions, **model.workload)
    found.solution.check()
    for n, shares in enumerate(directions / (USERS + 1)):
        most = model.solve({"weights": 1 / shares}, objective="max-min").value
        assert_allclose(found.rates[:, n], np.outer(most, shares), rtol=1e-5)


def one_draw(model):
    """With two allocations: equal times at the mean power, and at a tenth of it."""
    even = np.full(USERS + 1, 1 / (USERS + 1))
    return model.network(si=SI)[0], (even, even), (even, even / 10)


def census(model):
    found = wpcn.landscape.census(one_draw(model)[0], "hd", starts=8, **model.workload)
    assert_allclose(found.value[0], model.solve().value[0], rtol=1e-2)


def line(model):
    network, *ends = one_draw(model)
    found = wpcn.landscape.line(network, *ends, **model.workload)
    assert_allclose(found.value[[0, -1]], [wpcn.wsr(network, *end) for end in ends], rtol=1e-9)


def paths(model):
    network, start, _ = one_draw(model)
    tau, energy = (x[None, None] for x in start)
    over = wpcn.landscape.PowerMap(
        users=(0, 1), powers=np.ones(1), value=None, tau=tau, energy=energy, reference=None
    )
    (value,) = wpcn.landscape.paths(network, over, [[1, 1]], steps=50, **model.workload).value
    assert_allclose(value[0], wpcn.wsr(network, *start), rtol=1e-6)
    assert value[-1] > value[0]


def power_map(model):
    network, start, _ = one_draw(model)
    found = wpcn.landscape.power_map(network, resolution=5, reference=start, **model.workload)
    assert_allclose(found.value, wpcn.wsr(network, found.tau, found.energy), rtol=1e-9)
    assert found.value[1, 1] > wpcn.wsr(network, *start)  # At the same powers.


def baseline(model, name):
    found = on_host(getattr(wpcn.baselines, name)(model.network(), **model.workload))
    assert_scored(model.network(), found, "hd" if name.startswith("half_duplex") else "fd")
    assert (found.value > 0).all()


def sweeps(model):
    settings = SCENARIO | model.fields | model.workload
    if model.antennas:
        settings["antennas"] = ANTENNAS
    table = wpcn.sweep(draws=DRAWS, users=USERS, protocol="hd", **settings)
    assert not table["not_certified"].any()
    assert_allclose(table["mean"], model.solve().value.mean(), rtol=1e-5)


# Commands


def command(capsys, line):
    """Its output. It fails as a function does: ``TypeError`` for a flag that it does not have."""
    status, out, err = call(capsys, line)
    if status == 2:
        raise (TypeError if "unrecognized arguments" in err else ValueError)(err)
    assert status == 0, err
    return out


def channel_file(model, columns=(), **more):
    """Write the gains, any antennas and those ``columns``; return the file's name and flags."""
    network = vars(model.network())
    names = {"downlink", "uplink", "antennas", *columns} & set(network)
    np.savez("channels.npz", **{name: network[name] for name in names}, **more)
    return "channels.npz --p-avg 1W --p-peak 4W --noise 1e-9W --efficiency 0.5 --snr-gap 9.8dB"


def without_device_flags(model):
    """The file and the flags for a command that takes device fields from the file alone."""
    return channel_file(model, EXTRAS) + ("" if model is DEVICES else f" {model.flags}")


def assert_saved(expected):
    found = wpcn.load_results("out.npz").solution.check()
    assert_allclose(found.value, expected.value, rtol=1e-5)


def wpcn_solve(model, run):
    run(f"solve {channel_file(model)} {model.flags} --protocol hd --out out.npz")
    assert_saved(model.solve())


def wpcn_offload(model, run):
    run(f"offload {without_device_flags(model)} --out out.npz")
    assert_saved(wpcn.offloading.solve(model.network(), **model.workload))


def wpcn_sweep(model, run):
    run(f"sweep {STUDY_FLAGS} {model.study_flags} --protocol hd --out out.csv")
    assert_allclose(read_table("out.csv")["mean"], model.solve().value.mean(), rtol=1e-5)


def wpcn_compare(model, run):
    out = run(f"compare {STUDY_FLAGS} {model.study_flags}")
    for protocol in ("hd", "fd", "split"):
        mean = float(re.search(rf"(?m)^{protocol} \D+([\d.]+) \+/-", out)[1])
        assert_allclose(mean, model.solve(protocol=protocol).value.mean(), rtol=1e-4)


def wpcn_landscape(model, run):
    run(f"landscape {without_device_flags(model)} --starts 8 --resolution 3 --arrays out.npz")
    with np.load("out.npz") as saved:
        found = saved["census_value"][0]
    assert_allclose(found, model.solve({"causal": False}, protocol="fd").value[0], rtol=1e-2)


def wpcn_generate(model, run):
    run(f"generate {DRAW_FLAGS} {model.study_flags} --out out.npz")
    found = wpcn.load("out.npz").network(p_avg=1, noise=1)
    for name, expected in model.inputs().items():
        assert_allclose(getattr(found, name), expected, rtol=1e-12)


COMMANDS = {
    "wpcn solve": wpcn_solve,
    "wpcn offload": wpcn_offload,
    "wpcn sweep": wpcn_sweep,
    "wpcn compare": wpcn_compare,
    "wpcn landscape": wpcn_landscape,
    "wpcn generate": wpcn_generate,
}
COMBINATIONS = {
    "with device fields": DEVICES,
    "with a harvester": HARVESTER,
    "with antennas": ARRAY,
}
FAIR = ("max-min", "proportional-fair")
PROBES = {
    "hd": [half_duplex],
    "fd": [partial(full_duplex, protocol="fd", si=0)],
    "fd with self-interference": [partial(full_duplex, protocol="fd", si=SI)],
    "split": [partial(full_duplex, protocol="split", si=SI)],
    "split with infinite p_peak": [impulse],
    "weighted sum": [partial(objective, name=None, formula=lambda w, x: x @ w)],
    "max-min": [partial(objective, name=FAIR[0], formula=lambda w, x: (w * x).min(-1))],
    "proportional fairness": [partial(objective, name=FAIR[1], formula=lambda w, x: np.log(x) @ w)],
    "weighted sum with min_rates": [minimum_rates],
    "another objective with min_rates": [partial(fair_minimum_rates, name=x) for x in FAIR],
    **{row: [partial(combined, other=other)] for row, other in COMBINATIONS.items()},
    "of the value": [value_derivative],
    "of the allocation": [allocation_derivative],
    "of second order": [second_derivative],
    "jit and vmap": [transformed],
    "PyTorch": [layer],
    "optimize, trajectory": [optimizes, records],
    "rate_region": [region],
    "landscape.census, line, paths": [census, line, paths],
    "landscape.power_map": [power_map],
    "baselines": [partial(baseline, name=name) for name in wpcn.baselines.__all__],
    "sweep": [sweeps],
    **{row: [probe] for row, probe in COMMANDS.items()},
}


def read_page():
    """The table's columns, and each row's name and cells, without markup or section headings."""
    text = (ROOT / "docs/support.md").read_text(encoding="utf-8")
    text = re.sub(r'\]\(.*?\)|[\[`"]', "", text)
    header, _, *rows = (
        [cell.strip() for cell in row.split("|")] for row in re.findall(r"(?m)^\|(.*)\|\s*$", text)
    )
    return header[1:], [(name, cells) for name, *cells in rows if any(cells) or name[:2] != "**"]


COLUMNS, ROWS = read_page()


def cells(mark):
    return pytest.mark.parametrize(
        ("row", "column"),
        [
            (row, column)
            for row, marks in ROWS
            for column, found in zip(COLUMNS, marks, strict=False)
            if found == mark
        ],
    )


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # The folder is named after the test, which no message may echo.
    return partial(command, capsys)


@pytest.fixture
def probes(row, column, run):
    given = (MODELS[column], run) if row in COMMANDS else (MODELS[column],)
    return [partial(probe, *given) for probe in PROBES[row]]


def test_the_table_and_the_probes_match():
    assert list(MODELS) == COLUMNS
    assert [row for row, _ in ROWS] == list(PROBES)
    for row, marks in ROWS:
        assert len(marks) == len(COLUMNS), row
        assert set(marks) <= {"yes", "no", "–"}, row


@cells("no")
def test_a_no_is_refused_with_its_cause(row, column, probes):
    causes = ["min_rates"] if "min_rates" in row else [MODELS[column].cause]
    if row in COMBINATIONS:
        causes.append(COMBINATIONS[row].cause)
    for probe in probes:
        with pytest.raises(ValueError, match="".join(f"(?=.*{cause})" for cause in causes)):
            probe()


@cells("–")
def test_a_dash_has_no_such_argument(row, column, probes):
    error, words = TypeError, "keyword argument '(protocol|objective|min_rates|bandwidth)'"
    if row in COMMANDS:
        words = f"unrecognized arguments: {MODELS[column].flags.split()[0]}"
    elif row == "sweep":
        error, words = ValueError, "unknown key 'bandwidth'"
    for probe in probes:
        with pytest.raises(error, match=words):
            probe()


@pytest.mark.parametrize("name", ["solve", "sweep", "compare"])
def test_the_commands_refuse_a_harvester_with_antennas(name, run):
    with pytest.raises(ValueError, match=r"(?=.*harvester)(?=.*antennas)"):
        COMMANDS[f"wpcn {name}"](HARVESTER | ARRAY, run)


def test_offloading_refuses_a_file_with_minimum_rates(run):
    with pytest.raises(ValueError, match="minimum rates"):
        run(f"offload {channel_file(IDEAL, min_rates=np.ones((DRAWS, USERS)))}")


@pytest.mark.parametrize("name", ["offload", "landscape"])
def test_these_commands_have_no_flags_for_device_fields(name, run):
    with pytest.raises(TypeError, match=f"unrecognized arguments: {DEVICES.flags}"):
        run(f"{name} {channel_file(IDEAL)} {DEVICES.flags}")


@pytest.mark.exhaustive
@cells("yes")
def test_a_yes_works(probes):
    for probe in probes:
        probe()
