"""What an allocation made for a linear harvester loses when the harvester saturates.

    python examples/saturating_harvester.py [--draws 200]

Both allocations are certified optima, of the linear model and of the logistic one.
"""

import argparse

import wpcn_jax as wpcn

# An illustrative circuit, whose output levels off at 4 µW.
RECTIFIER = wpcn.harvesters.Logistic(saturation=4e-6, steepness=5e5, midpoint=2e-6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--users", type=int, default=4)
    args = parser.parse_args()

    print(f"Mean sum rate in bit/s/Hz: {args.users} users, peak 5 times the mean power, no SI")
    print("p_avg    linear model  its allocation, saturating  optimised for saturating  loss")
    for dbm in (10, 15, 20, 25, 30):
        network = wpcn.scenarios.paper(
            args.draws, args.users, p_avg=wpcn.dbm_to_watts(dbm), peak_ratio=5
        )
        real = network.replace(harvester=RECTIFIER, efficiency=1)
        linear, best = wpcn.solve(network), wpcn.solve(real).value.mean()
        delivered = wpcn.wsr(real, linear.tau, linear.energy).mean()
        print(
            f"{dbm} dBm {linear.value.mean():14.3f} {delivered:27.3f} {best:25.3f} "
            f"{1 - delivered / best:5.1%}"
        )


if __name__ == "__main__":
    main()
