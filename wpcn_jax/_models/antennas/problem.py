"""From a network with antennas to a problem of real devices, and back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.status import OUT_OF_RANGE
from ..._optim.branch_and_bound import Result
from ..._optim.hermitian import column_products, product, to_parts
from ..._optim.span import basis_of, coordinates
from ..._physics.faults import exponent
from ..._physics.fields import find_fault, mask_draws
from ..._physics.network import Network, with_arrays
from ..demands import Verdict
from ..devices import faults, problem, report
from ..devices.problem import Problem, Task, Units
from ..inputs import Inputs
from .array import Antennas


class Span(NamedTuple):
    """The way back from the span of the channels, if it is smaller than the array."""

    basis: Array
    directions: Array


def _channels(network: Network) -> Array:
    assert network.antennas is not None
    return to_parts(network.antennas).swapaxes(1, 2)


def _matched(inputs: Inputs, fault: Array, slots: int) -> tuple[Inputs, Antennas]:
    """A network whose downlink is that of a beam matched to each user, and the directions."""
    network = mask_draws(inputs.network, fault == 0, axis=0)
    channels = _channels(network)
    strength = column_products(channels, channels)
    directions = channels / jnp.sqrt(jnp.where(strength > 0, strength, 1))
    network = with_arrays(network, {"downlink": network.downlink * strength})
    del vars(network)["antennas"]
    placeholder = jnp.zeros((slots, len(fault)), strength.dtype)
    return inputs._replace(network=network), Antennas(directions, placeholder)


def normalise(
    slots: int, task: Task, protocol: str, inputs: Inputs, fault: Array
) -> tuple[Problem, Units]:
    """As for real devices, where only the first ``slots`` can radiate."""
    inputs, array = _matched(inputs, fault, slots)
    normalised, units = problem.normalise(task, protocol, inputs, fault)
    return normalised._replace(array=array), units


def _leaves_the_range(network: Network) -> Array:
    """Whether ‖h‖², or its product with the downlink, may be wrong."""
    squared = 2 * exponent(_channels(network)).max((0, 1))
    gain = exponent(network.downlink)
    sizes = jnp.stack([squared, gain, squared + gain])
    return faults.is_extreme(sizes, network.dtype).any((0, 1))


def prepare(settings: tuple[int, Task, str], inputs: Inputs) -> dict[str, Any]:
    """The first step of the solver."""
    slots, task, protocol = settings
    fault = find_fault(inputs.network, inputs.min_rates, 0, protocol)
    fault = jnp.where((fault == 0) & _leaves_the_range(inputs.network), OUT_OF_RANGE, fault)
    inputs, array = _matched(inputs, fault, slots)
    parts = faults.prepared(task, protocol, inputs, fault)
    if (basis := basis_of(array.directions)) is not None:
        parts["span"] = Span(basis, array.directions)
        array = array._replace(directions=coordinates(basis, array.directions))
    return parts | {"problem": parts["problem"]._replace(array=array)}


def report_beams(
    settings: report.Settings,
    problem: Problem,
    units: Units,
    result: Result,
    verdict: Verdict | None = None,
    span: Span | None = None,
) -> dict[str, Any]:
    """The last step, in the space of the antennas."""
    if span is not None:
        best, array = result.incumbent, problem.array
        assert isinstance(array, Antennas)
        beams, exact = (product(span.basis, x) for x in (best.beams, best.point.beams))
        best = best._replace(beams=beams, point=best.point._replace(beams=exact))
        problem = problem._replace(array=array._replace(directions=span.directions))
        result = result._replace(incumbent=best)
    return report.report(settings, problem, units, result, verdict)
