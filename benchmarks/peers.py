"""The alternatives, each set up as favourably as we know how.

All get the problem already normalised: ``snr`` is each user's SNR at ``p_avg``, and energy is in
units of ``p_avg``. Conic problems are built once, with the SNRs as their only parameter, and are
solved to a gap of 1e-6 instead of the solvers' slower default.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import REPEATS, Timing, time_pieces

PEAK_RATIO = 2.0
LN2 = np.log(2)
TOLERANCES = {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7}


def allocation_loss(tau: Any, energy: Any) -> Any:
    """A loss whose gradient has to pass through both parts of the allocation."""
    return (tau**2).sum() + 0.1 * (energy**2).sum()


def _conic(users: int, protocol: str, objective: str = "wsr") -> tuple[Any, Any, list[Any]]:
    import cvxpy as cp

    snr, tau = cp.Parameter(users, nonneg=True), cp.Variable(users + 1)
    if protocol == "hd":
        energy = heard = cp.Variable()
        limits = [energy <= PEAK_RATIO * tau[0], energy <= 1]
    else:
        # With the total as a variable, each cone's row stays sparse.
        energy, total = cp.Variable(users + 1), cp.Variable()
        heard = total - energy[1:]
        limits = [energy <= PEAK_RATIO * tau, cp.sum(energy) == total, total <= 1]
        # CVXPY 1.9 hands Moreau an unscaled sign constraint apart, and cvxpylayers 1.2 drops it.
        limits.append(2 * energy >= 0)
    rates = -cp.rel_entr(tau[1:], tau[1:] + cp.multiply(snr, heard)) / LN2
    goal = cp.sum(rates) if objective == "wsr" else cp.min(rates)
    return cp.Problem(cp.Maximize(goal), [*limits, cp.sum(tau) <= 1]), snr, [tau, energy]


def cvxpy_solver(users: int, protocol: str, objective: str = "wsr") -> Callable[[Any], float]:
    """Parametrised CVXPY with Clarabel, as a function from a draw's SNRs to its optimum."""
    import cvxpy as cp

    problem, parameter, _ = _conic(users, protocol, objective)

    def one(row: np.ndarray) -> float:
        parameter.value = row
        try:
            problem.solve("CLARABEL", enforce_dpp=True, **TOLERANCES)
        except cp.SolverError:
            return np.nan
        return problem.solution.opt_val

    return one


def cvxpy_loop(snr: np.ndarray, protocol: str, objective: str = "wsr") -> Timing:
    """That function, a draw at a time."""
    one = cvxpy_solver(snr.shape[1], protocol, objective)
    return time_pieces(lambda rows: [one(row) for row in rows], snr)


def _semidefinite(outer: list[Any], antennas: int, protocol: str, objective: str) -> Any:
    """``outer`` has the real and the imaginary parts of each user's hhᴴ, flattened."""
    import cvxpy as cp

    users = outer[0].shape[0]
    slots = 1 if protocol == "hd" else users + 1
    beams = [cp.Variable((antennas, antennas), hermitian=True) for _ in range(slots)]
    tau, energy = cp.Variable(users + 1), cp.hstack([cp.real(cp.trace(x)) for x in beams])
    heard = 0
    for slot, covariance in enumerate(beams):
        real, imaginary = (cp.vec(part(covariance), order="C") for part in (cp.real, cp.imag))
        heard += cp.multiply(np.arange(users) + 1 != slot, outer[0] @ real + outer[1] @ imaginary)
    rates = -cp.rel_entr(tau[1:], tau[1:] + heard) / LN2
    limits = [cp.sum(tau) <= 1, cp.sum(energy) <= 1, energy <= PEAK_RATIO * tau[:slots]]
    goal = cp.sum(rates) if objective == "wsr" else cp.min(rates)
    return cp.Problem(cp.Maximize(goal), [*limits, *(x >> 0 for x in beams)])


def semidefinite_loop(channels: np.ndarray, protocol: str, objective: str, rebuilt: bool) -> Timing:
    """For vectors whose squared length is the SNR. ``rebuilt`` builds each draw's program anew."""
    import cvxpy as cp

    _, users, antennas = channels.shape
    parameters = [cp.Parameter((users, antennas**2)) for _ in range(2)]
    kept = _semidefinite(parameters, antennas, protocol, objective)

    def one(h: np.ndarray) -> float:
        outer = (h[:, :, None] * h[:, None].conj()).reshape(users, -1)
        parameters[0].value, parameters[1].value = parts = [outer.real, outer.imag]
        problem = _semidefinite(parts, antennas, protocol, objective) if rebuilt else kept
        try:
            problem.solve("CLARABEL", enforce_dpp=True, **TOLERANCES)
        except cp.SolverError:
            return np.nan
        return problem.solution.opt_val

    return time_pieces(lambda rows: [one(row) for row in rows], channels)


def real_arrays_loop(draws: np.ndarray) -> Timing:
    """Max-min with a limit on each antenna and a rational harvester, in CVXPY.

    Each user's row has its SNR when it sends what a linear harvester gives of ``p_avg``, the power
    that it then receives over the harvester's half point, and its channel vector.
    """
    import cvxpy as cp

    users, antennas = draws.shape[1], draws.shape[2] - 2
    snr, load, root = (cp.Parameter(users, nonneg=True) for _ in range(3))
    outer = cp.Parameter((users, 4 * antennas**2))
    # Any real matrix of twice the size stands for a complex one, and is solved sooner.
    beam = cp.Variable((2 * antennas, 2 * antennas), PSD=True)
    tau, sent = cp.Variable(users + 1), cp.Variable(users)
    each = cp.diag(beam)[:antennas] + cp.diag(beam)[antennas:]
    # y ≤ t·x/(t + ρx) is the rotated cone (x − y)(t − ρy) ≥ ρy².
    lost, idle = outer @ cp.vec(beam, order="C") - sent, tau[0] - cp.multiply(load, sent)
    limits = [
        cp.sum(tau) <= 1,
        cp.sum(each) <= 1,
        each <= PEAK_RATIO / antennas * tau[0],
        cp.SOC(lost + idle, cp.vstack([2 * cp.multiply(root, sent), lost - idle])),
    ]
    rates = -cp.rel_entr(tau[1:], tau[1:] + cp.multiply(snr, sent)) / LN2
    problem = cp.Problem(cp.Maximize(cp.min(rates)), limits)

    def one(draw: np.ndarray) -> float:
        (snr.value, load.value), h = draw[:, :2].real.T, draw[:, 2:]
        parts, root.value = h[:, :, None] * h[:, None].conj(), np.sqrt(load.value)
        blocks = [[parts.real, -parts.imag], [parts.imag, parts.real]]
        outer.value = np.block(blocks).reshape(users, -1)
        try:
            problem.solve("CLARABEL", enforce_dpp=True, **TOLERANCES)
        except cp.SolverError:
            return np.nan
        return problem.solution.opt_val

    return time_pieces(lambda rows: [one(row) for row in rows], draws)


def _sum_rate(snr: np.ndarray, tau: np.ndarray, energy: np.ndarray) -> np.ndarray:
    time = np.maximum(tau[..., 1:], 1e-300)
    heard = np.maximum(energy.sum(-1, keepdims=True) - energy[..., 1:], 0)
    return (time * np.log1p(snr * heard / time)).sum(-1) / LN2


def moreau(snr: np.ndarray, gradient: bool) -> Timing:
    """cvxpylayers with Moreau, batched and compiled; perfect cancellation.

    The answer is the sum rate, or the gradient of ``allocation_loss`` in the log SNRs.
    """
    import jax
    from moreau import device_available

    on_gpu = device_available("cuda")
    jax.config.update("jax_platforms", "cuda" if on_gpu else "cpu")
    jax.config.update("jax_enable_x64", True)
    from cvxpylayers.jax import CvxpyLayer

    problem, parameter, variables = _conic(snr.shape[1], "fd")
    # Given tolerances but no method, Moreau 0.4 returns wrong answers.
    options = {
        "ipm_settings": {**TOLERANCES, "direct_solve_method": "cudss" if on_gpu else "qdldl"}
    }
    layer = CvxpyLayer(problem, [parameter], variables, solver="MOREAU", solver_args=options)
    forward = jax.jit(layer)
    backward = jax.jit(jax.grad(lambda rows: allocation_loss(*layer(rows))))

    def run(rows: np.ndarray) -> np.ndarray:
        if gradient:
            return np.asarray(backward(rows)) * rows
        return _sum_rate(rows, *map(np.asarray, forward(rows)))

    return time_pieces(run, snr, warm_up=len(snr) // REPEATS)


def slsqp(snr: np.ndarray) -> Timing:
    """SciPy's SLSQP with analytic derivatives; perfect cancellation."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Threads only slow matrices this small.
    from scipy.optimize import minimize

    slots = snr.shape[1] + 1
    ones, zeros, eye = np.ones((1, slots)), np.zeros((1, slots)), np.eye(slots)
    matrix = np.block([[-ones, zeros], [zeros, -ones], [PEAK_RATIO * eye, -eye]])
    offset = np.r_[1, 1, np.zeros(slots)]
    limits = {"type": "ineq", "fun": lambda x: matrix @ x + offset, "jac": lambda _: matrix}

    def loss(x: np.ndarray, row: np.ndarray) -> tuple[float, np.ndarray]:
        time, energy = x[1:slots], x[slots:]
        sinr = row * (energy.sum() - energy[1:]) / time
        level, slope = np.log1p(sinr), row / (1 + sinr)
        by_time, by_energy = level - sinr / (1 + sinr), slope.sum() - np.r_[0, slope]
        return -time @ level, -np.r_[0, by_time, by_energy]

    def one(row: np.ndarray) -> float:
        # Time in proportion to SNR is optimal without a peak limit, and so a good start.
        start = np.r_[0.25, 0.75 * row / row.sum()]
        found = minimize(
            loss,
            np.r_[start, start],
            args=(row,),
            jac=True,
            method="SLSQP",
            bounds=[(1e-12, 1)] * slots + [(0, 1)] * slots,
            constraints=limits,
            options={"ftol": 1e-8, "maxiter": 300},
        )
        return -found.fun / LN2

    return time_pieces(lambda rows: [one(row) for row in rows], snr)
