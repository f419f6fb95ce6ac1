"""Remove each guard of the certificate from a copy of the package, and see that a test fails.

``python tests/support/mutants.py`` tries all, or those whose names are given. Each compiles anew.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]


class Guard(NamedTuple):
    """``line`` is in ``file`` once. With ``mutant`` in its place, ``test`` must fail."""

    name: str
    file: str
    line: str
    mutant: str
    test: str


TREE, RULE, PAPER = "_optim/branch_and_bound.py", "_optim/certificate.py", "_models/paper/"
RUNS_OUT = "runtime/test_programs.py::test_a_search_that_runs_out_still_bounds_the_optimum"
PAIRS = "runtime/test_accelerator.py::test_a_search_"
AGREE = "optim/test_certificate.py::test_only_a_value_and_a_bound_that_agree_are_optimal"
TINY = "optim/test_certificate.py::test_a_tiny_store_or_budget_still_bounds_an_independent_optimum"
AUDIT = "models/paper/test_solve.py::test_hard_inputs_pass_the_audit"
NEAR = "models/paper/test_fairness.py::test_demands_near_the_boundary_are_met_at_every_tolerance"
EDGE = "models/paper/test_fairness.py::test_only_demands_within_rounding_of_the_boundary_give_way"
SINGLE = "models/paper/test_fairness.py::test_float32_certifies_no_value_that_rounding_has_bought"
BEYOND = "models/paper/test_fairness.py::test_demands_inside_on_and_beyond_the_boundary[hd]"
OFFLOADING, RANKS = (
    "_models/offloading/",
    "models/offloading/test_offloading.py::test_ranking_users_loses_no_optimum",
)
VERDICT, DEVICES = "_models/demands.py", "_models/devices/"
SCANNED = "models/devices/test_devices.py::test_a_search_cut_short_still_bounds_the_optimum"
STEPS = (
    "models/devices/test_table_steps.py::"
    "test_half_duplex_bounds_brute_force_and_has_the_value_that_it_claims"
)
ANTENNAS = "_models/antennas/"
WRONG = "models/antennas/test_antennas.py::test_wrong_prices_and_beams_still_bound_the_optimum"
TOP = "models/antennas/test_antennas.py::test_the_bounds_on_eigenvalues_hold_and_are_tight"
TABLE = "models/devices/test_table_steps.py::"
SIGNS = "optim/test_branch_and_bound.py::test_the_optimum_is_certified"
PROOF, OWN = "_optim/convex/proof.py", "models/custom/test_proof.py::"
EACH = OWN + "test_signs_and_ranges_are_proven_for_each_draw"

# fmt: off
GUARDS = [
    Guard("curvature", PROOF, "(bend < 0)", "(bend < -1)", EACH),
    Guard("domain", PROOF, "~(ranges.least >= 0)", "False", EACH),
    Guard("monotone", PROOF, "(directions == 0)", "False", EACH),
    Guard("circular-sign", "_models/custom/canonical.py", "conditions) == count",
          "conditions) >= 0",
          OWN + "test_a_limit_does_not_prove_the_signs_that_its_rewriting_needs"),
    Guard("evicted-node", TREE, "jnp.maximum(result.bound, dropped)", "result.bound", RUNS_OUT),
    Guard("evicted-sibling", TREE, "jnp.maximum(closed, dropped)", "closed",
          PAIRS + "that_runs_out_of_nodes_or_slots_keeps_a_bound"),
    Guard("open-sibling", TREE, 'jnp.where(both, first["child"]', 'jnp.where(no, first["child"]',
          PAIRS + "of_both_children_certifies_the_optimum"),
    Guard("open-nodes", TREE, "jnp.maximum(closed, still_open), closed", "closed, closed", TINY),
    Guard("unsolved-sibling", TREE, "jnp.maximum(highest, child.sibling_bound)", "highest", TINY),
    Guard("pruned-node", TREE, "jnp.maximum(result.bound, bound))", "result.bound)",
          "runtime/test_programs.py::test_another_model_gets_certified_optima[plain]"),
    Guard("parents-bound", TREE, "jnp.fmin(child.bound, inherited)", "child.bound",
          "optim/test_certificate.py::test_a_node_whose_bound_broke_down_keeps_its_parents"),
    Guard("postponed-draws", "_runtime/plain.py", "tables.postponed).any()", "False)",
          "runtime/test_programs.py::test_a_hard_draw_does_not_stay_on_quick_code"),
    Guard("nan-incumbent", TREE, " | jnp.isnan(result.incumbent.value)", "", f"{SIGNS}[nan]"),
    Guard("either-sign", RULE, "jnp.where(x < 0, -share, share)", "share",
          "optim/test_certificate.py::test_a_bound_of_either_sign_is_rounded_upwards"),
    Guard("closed-gap", RULE, "(gap <= tol) & sound", "sound", AGREE),
    Guard("sound-bound", RULE, "(gap <= tol) & sound", "gap <= tol", AGREE),
    Guard("finite-value", RULE, " & (value < jnp.inf)", "", AGREE),
    Guard("nan-bound", RULE, "jnp.where(jnp.isnan(bound), jnp.inf, bound)", "bound",
          "optim/test_certificate.py::test_a_bound_that_broke_down_is_infinite"),
    Guard("outward-rounding", RULE, "BOUND_ROUNDING = 8", "BOUND_ROUNDING = 0",
          "optim/test_certificate.py::test_a_bound_covers_its_own_rounding"),
    Guard("refusal", RULE, "jnp.where(refusal == 0, status, refusal)", "status", BEYOND),
    Guard("fault", RULE, "jnp.where(fault == 0, status,", "jnp.where(True, status,",
          "models/paper/test_solve.py::test_a_bad_value_flags_its_own_row_only[hd]"),
    Guard("range", "_physics/faults.py", "where(lost | ", "where(",
          "models/paper/test_ranges.py::test_float32_over_its_whole_range_agrees_with_float64[wsr-hd]"),
    Guard("time-limit", PAPER + "dual.py", "jnp.maximum(time, jnp.max", "jnp.maximum(0, jnp.max",
          f"{AUDIT}[hd]"),
    Guard("energy-limit", PAPER + "dual.py", "jnp.maximum(on_time * problem.peak, 1))", "1)",
          "optim/test_certificate.py::test_a_search_cut_off_after_one_step_is_feasible_and_bounded"),
    Guard("half-duplex-dual", PAPER + "half_duplex.py",
          "price + jnp.maximum(surplus - pulse * price, 0)", "price + surplus - pulse * price",
          "optim/test_certificate.py::test_a_search_cut_off_after_one_step_is_feasible_and_bounded"),
    Guard("better-end", PAPER + "newton.py", "jnp.maximum(net + regret, 0)", "jnp.maximum(net, 0)",
          "optim/test_certificate.py::test_a_search_cut_off_after_one_step_is_feasible_and_bounded"),
    Guard("better-end-fair", PAPER + "barrier.py", "jnp.maximum(low.surplus, high.surplus)",
          "low.surplus",
          "models/paper/test_fairness.py::test_convex_problems_match_a_conic_solver[max-min-split]"),
    Guard("twins", PAPER + "problem.py", "(problem.gain, problem.weight, problem.demand)",
          "(problem.gain, problem.demand)",
          "optim/test_certificate.py::test_users_are_twins_only_if_their_weights_agree_too"),
    Guard("demands-met", "_physics/objectives.py", "jnp.where(met, self", "jnp.where(True, self",
          f"{NEAR}[0.01-fd]"),
    Guard("demands-decided", "_physics/objectives.py", "return jnp.minimum(tol, jnp.max",
          "return jnp.maximum(tol, jnp.max", f"{EDGE}[hd]"),
    Guard("demands-undecided", VERDICT, "PHASE_ONE.suffices(reach)", "True",
          "models/paper/test_fairness.py::test_a_search_cut_short_neither_eases_demands_nor_refuses_them"),
    Guard("proof-by-bound", VERDICT, "rounded_outwards(result.bound)", "reach",
          "models/paper/test_fairness.py::test_a_search_cut_short_neither_eases_demands_nor_refuses_them"),
    Guard("demand-rounding", VERDICT, "verdict.scale == 1", "False", SINGLE),
    Guard("cancellation", "_physics/objectives.py", "CANCELLATION = 8", "CANCELLATION = 0", SINGLE),
    Guard("dominates-sending", OFFLOADING + "branching.py", "(sends >= 1) & ", "", RANKS),
    Guard("dominates-computing", OFFLOADING + "branching.py", "(one.local <= sends * other.local)",
          "True", RANKS),
    Guard("dominates-at-cap", OFFLOADING + "branching.py",
          "(one.most_local <= sends * other.most_local)", "True", RANKS),
    Guard("dominates-when-loud", OFFLOADING + "branching.py", "jnp.where(known, at_highest, 1)",
          "jnp.inf", RANKS),
    Guard("offloading-overrun", OFFLOADING + "allocation.py", "fits | ~counts", "True",
          "models/offloading/test_offloading.py::test_partial_offloading_is_certified_and_never_worse"),
    Guard("offloading-range", OFFLOADING + "faults.py", "inputs.network, lost,",
          "inputs.network, False,",
          "models/offloading/test_offloading.py::test_float32_is_accurate_or_flagged_over_its_whole_range[binary]"),
    Guard("scanned-excess", DEVICES + "relaxation.py", " + 2 * excess", "", SCANNED),
    Guard("between-grid-points", DEVICES + "pricing.py", ">= 2 * sag", ">= 0",
          "models/devices/test_devices.py::test_a_scan_bounds_the_profit_between_its_points_at_any_prices"),
    Guard("table-corners", DEVICES + "pricing.py", "corners > left, corners", "False, corners",
          SCANNED),
    Guard("passed-corners", DEVICES + "pricing.py", "jnp.where(passes, ", "jnp.where(False, ",
          "models/devices/test_devices.py::test_a_scan_bounds_the_profit_between_its_points_at_any_prices"),
    Guard("beyond-the-last-cell", DEVICES + "pricing.py", "cursor.power, ceiling)",
          "cursor.power, 0 * ceiling)", SCANNED),
    Guard("sharpest-bend", "_physics/curves.py", "jnp.maximum(inner, outer)", "outer",
          "models/devices/test_devices.py::test_no_curve_rises_further_above_its_chord_than_its_sag"),
    Guard("faint-device", DEVICES + "faults.py", "(at_stake > 0) & (", "(at_stake < 0) & (",
          "models/devices/test_devices.py::test_float32_is_accurate_or_flagged"),
    Guard("table-rounding", "_physics/curves.py", "RECEIVED_ROUNDING = 4", "RECEIVED_ROUNDING = 0",
          STEPS),
    Guard("rounded-bound", "_physics/curves.py", "_enclosure(curve, power, 1)", "curve.at(power)",
          f"{TABLE}test_a_curve_is_enclosed_at_the_exact_received_power"),
    Guard("rounded-value", "_physics/curves.py", "_enclosure(curve, power, -1)", "curve.at(power)",
          STEPS),
    Guard("harvest-rounding", DEVICES + "report.py", "value - least, 0)", "0, 0)",
          f"{TABLE}test_a_peak_that_only_rounding_lifts_onto_a_step_is_not_optimal"),
    Guard("unsettled-scale", "_models/conclusion.py", "verdict.gap > problem.tol", "False",
          "models/paper/test_fairness.py::test_an_infeasible_draw_says_when_its_factor_is_not_proven"),
    Guard("best-beam", DEVICES + "relaxation.py", "at_best(task, problem, prices.energy)",
          "aimed(problem, relaxed.beams)", WRONG),
    Guard("top-eigenvalue", "_optim/spectrum.py", "root / 2), settled", "root), settled", TOP),
    Guard("eigenvalue-rounding", "_optim/spectrum.py", "ROUNDING = 4", "ROUNDING = 0", TOP),
    Guard("faint-channel", ANTENNAS + "problem.py", "(fault == 0) & _leaves", "False & _leaves",
          "models/antennas/test_antennas.py::test_a_bad_channel_is_named_and_touches_no_other_draw"),
    Guard("signed-form", "_optim/convex/ranges.py", "definite & (trace > 0)", "trace > 0",
          "models/custom/test_matrices.py::test_a_form_in_a_covariance_has_a_sign_only_if_its_matrix_is_semidefinite"),
    Guard("not-hermitian", "_models/custom/verification.py", "skews[0] * units", "0 * units",
          "models/custom/test_matrices.py::test_a_matrix_limit_has_a_matrix_for_a_price_and_flags_one_that_is_not_hermitian"),
    Guard("saddle", "_optim/nonconvex/sensitivity.py", "least * np.nan", "least * 0 + 1",
          "models/custom/test_local.py::test_a_saddle_has_no_slope"),
    Guard("first-order", "_models/custom/local.py", "(best.error <= draw.tol) & agrees", "agrees",
          "models/custom/test_local.py::test_a_model_without_a_stationary_point_is_never_local"),
]
# fmt: on


def is_noticed(guard):
    with tempfile.TemporaryDirectory() as folder:
        for name in ("wpcn_jax", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "wpcn_jax", guard.file)
        source = path.read_text(encoding="utf-8")
        path.write_text(source.replace(guard.line, guard.mutant), encoding="utf-8")
        line = [
            sys.executable,
            "-m",
            "pytest",
            "-xq",
            "--tb=line",
            "--exhaustive",
            f"tests/{guard.test}",
        ]
        quick = os.environ | {"XLA_FLAGS": "--xla_backend_optimization_level=0"}
        done = subprocess.run(line, cwd=folder, env=quick, capture_output=True, text=True)
    # A mutant that only crashes shows nothing.
    return done.returncode == 1 and any(
        x in done.stdout for x in ("assert", "rows are not opt", "Assert")
    )


def main():
    unnoticed = 0
    for guard in GUARDS:
        if guard.name in (sys.argv[1:] or [guard.name]):
            noticed = is_noticed(guard)
            unnoticed += not noticed
            print(f"{guard.name:20} {'fails' if noticed else 'PASSES'} {guard.test}", flush=True)
    sys.exit(unnoticed > 0)


if __name__ == "__main__":
    main()
