"""Every timing of ``docs/performance.md``, in one run on one seed.

    python benchmarks/everything.py [--plot speed.png]

Each part is a process of its own, and one that fails or misses a target does not stop the rest.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from timing import SEED

PARTS = (
    "first_answer.py processes",
    "waits.py --repeats 3",
    "speed.py peers",
    "devices.py warm processes",
    "antennas.py half",
    "antennas.py full",
    "antennas.py processes",
    "offloading.py warm",
    "offloading.py processes",
    "models.py warm large",
    "models.py processes",
    "models.py arrays queues interference",
    "models.py flight",
    "first_answer.py sizes transformed --repeats 1",
    "speed.py transforms",
    "speed.py scaling floor",
    "gradient_solvers.py speed",
    "files.py",
    "large_csv.py",
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", help="draw the warm calls of the paper's model to this file")
    plot, failed = parser.parse_args().plot, []
    print(f"seed {SEED}")
    for part in PARTS:
        script, *arguments = part.split()
        arguments += ["--plot", plot] if plot and "peers" in arguments else []
        print(f"\n## {part}", flush=True)
        began = time.perf_counter()
        if subprocess.call([sys.executable, Path(__file__).with_name(script), *arguments]):
            failed.append(part)
        print(f"\nThat took {time.perf_counter() - began:.0f} s.", flush=True)
    if failed:
        print("\nFailed:", "; ".join(failed))
    return int(bool(failed))


if __name__ == "__main__":
    raise SystemExit(main())
