"""One counter-example for each erratum in docs/paper.md, with the numbers printed there."""

import jax
import jax.numpy as jnp
import numpy as np
from pytest import approx  # noqa: PT013

import wpcn_jax as wpcn
from wpcn_jax.baselines._draw import Draw
from wpcn_jax.baselines._finite_si import power_gradient
from wpcn_jax.baselines._perfect_sic import alternate
from wpcn_jax.reproduce import Study


def network(gains, si=0.0):
    """P_avg = σ² = 1 and P_peak = 2, so a gain is the user's SNR."""
    return wpcn.Network(downlink=[gains], uplink=1, p_avg=1, p_peak=2, noise=1, si=si)


def paper_and_optimum(n, protocol="fd"):
    pair = Study().both(n, protocol)
    return pair["paper"][0], pair["optimum"][0].check()


def test_proposition_3_1_fails_for_users_at_peak_power():
    gains = np.array([25, 2.5])
    paper, best = paper_and_optimum(network(gains))
    sinr = [gains * (1 - s.energy[1:]) / s.tau[1:] for s in (paper, best)]
    assert sinr[0] == approx([22.0, 22.0], abs=0.05)
    assert sinr[1] == approx([22.0, 4.6], abs=0.05)
    assert best.power[2] == approx(2)
    assert (paper.value, best.value) == approx((3.561, 3.789), abs=5e-4)


def test_the_alternation_of_table_one_can_cycle():
    draw = Draw(jnp.array([10.0]), jnp.ones(1), jnp.array(2.0), jnp.array(0.0))
    prices = jnp.array([1.0, 4.0])
    times = [float(alternate(draw, prices, sweeps)[0][0]) for sweeps in range(1000, 1006)]
    assert float(alternate(draw, prices, None)[0][0]) == approx(0.40, abs=0.005)
    assert (min(times), max(times)) == approx((0.23, 1), abs=0.005)


def test_the_printed_subgradients_have_the_wrong_sign():
    tau, level = np.meshgrid(np.linspace(1e-6, 1, 400), np.linspace(0, 2, 41))
    energy = np.minimum(tau * level, 1)

    def dual(time_price, energy_price):
        """(27) for one user of SNR 10, and (33) and (34) at its maximiser. Slot 0 is empty."""
        rate = tau * np.log2(1 + 10 * (1 - energy) / tau)
        lagrangian = rate - time_price * (tau - 1) + energy_price * (energy - 1)
        best = lagrangian.argmax()
        return lagrangian.flat[best], np.array([tau.flat[best] - 1, 1 - energy.flat[best]])

    prices = np.array([4.0, 0.1])
    value, printed = dual(*prices)
    slopes = [(dual(*prices + 1e-6 * step)[0] - value) / 1e-6 for step in np.eye(2)]
    assert printed == approx([-0.76, 1], abs=0.005)
    assert slopes == approx(-printed, abs=1e-4)


def test_proposition_3_2_is_wrong_about_slot_0_and_the_budget():
    paper, best = paper_and_optimum(network([25, 25], si=10))
    assert (best.tau[0], best.energy.sum()) == approx((0.27, 0.54), abs=0.005)
    assert (paper.tau[0], paper.energy.sum()) == approx((0, 1))
    assert (paper.value, best.value) == approx((1.957, 3.831), abs=5e-4)


def test_table_two_does_not_end_at_a_local_optimum():
    n = network([25, 25], si=10)
    paper, _ = paper_and_optimum(n)
    assert sorted(paper.power[1:]) == approx([0.5, 2], rel=1e-5)
    # Time, and energy at peak power, move to the slot at peak: τ_0 and ΣE stay as they were.
    move = np.array([0, *np.where(paper.power[1:] > 1, 1, -1)])
    for size in (1e-3, 1e-5):
        nearby = wpcn.wsr(n, paper.tau + size * move, paper.energy + 2 * size * move)
        assert (float(nearby[0]) - paper.value) / size == approx(2.8, abs=0.05)


def test_half_duplex_cannot_beat_the_full_duplex_optimum():
    n = network([25, 25], si=10)
    _, half = paper_and_optimum(n, "hd")
    table_two, best = paper_and_optimum(n)
    assert float(wpcn.wsr(n, half.tau, half.energy, "fd")[0]) == approx(half.value, rel=1e-12)
    assert table_two.value < half.value <= best.upper_bound * (1 + 1e-12)
    assert half.value == approx(3.831, abs=5e-4)


def test_the_printed_gradient_is_not_the_gradient():
    gain, si, tau, power = 25.0, 10.0, 0.5, 1.0
    heard = 1 - tau * power
    printed = -tau / np.log(2) * gain * (tau + si * heard) / ((si * power + 1) * tau + gain * heard)

    def rate(p):
        return tau * np.log2(1 + gain * (1 - tau * p) / ((si * p + 1) * tau))

    measured = (rate(power + 1e-6) - rate(power - 1e-6)) / 2e-6
    noise = si * power + 1
    corrected = -tau / np.log(2) * gain * (tau + si) / (noise * (noise * tau + gain * heard))
    draw = Draw(jnp.array([gain]), jnp.ones(1), jnp.array(2.0), jnp.array(si))
    used = jax.jit(power_gradient)(draw, jnp.array([tau]), jnp.array([power]))[0] / np.log(2)
    assert (printed, measured) == approx((-5.51, -0.96), abs=0.005)
    assert (corrected, float(used)) == approx((measured, measured), rel=1e-7)


def test_the_stated_values_give_minus_117_db():
    assert wpcn.linear_to_db(wpcn.scenarios.paper_si(-60)) == approx(-117, abs=0.02)
