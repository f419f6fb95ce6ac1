"""Time and peak memory of reading files, starting the command and streaming a sweep.

    python benchmarks/files.py [reading] [start-up] [sweep]

Every figure is the wall time and peak resident memory of one fresh process. Needs Linux or macOS.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

WPCN = [sys.executable, "-m", "wpcn_jax.cli"]
POWERS = ["--p-avg", "20dBm", "--p-peak", "200mW", "--noise", "-100dBm"]
PAPER = [*POWERS, "--efficiency", "0.5", "--snr-gap", "9.8dB"]


def measure(label: str, command: list[str], cache: Path) -> None:
    """Run a command, and print a row unless ``label`` is empty."""
    began = time.perf_counter()
    environment = {**os.environ, "WPCN_CACHE_DIR": str(cache)}
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    processor = usage.ru_utime + usage.ru_stime
    if label:
        print(f"{label:<50}{seconds:7.1f} s{processor:7.1f} s CPU{megabytes:7.0f} MB", flush=True)


def generate(folder: Path, draws: int) -> str:
    """A table of the paper's draws, with ten rows each."""
    path = str(folder / f"{draws}.csv")
    measure("", [*WPCN, "generate", "--draws", str(draws), "--out", path], folder / "cache")
    return path


def reading(folder: Path) -> None:
    """Tables of 100,000 and 1,000,000 rows, read alone and then through the whole command."""
    cache = folder / "cache"
    solve = [*WPCN, "solve", *PAPER, "--protocol", "hd", "--quiet"]
    measure("", [*solve, generate(folder, 10)], cache)
    for rows in (100_000, 1_000_000):
        path = generate(folder, rows // 10)
        load = "import sys, wpcn_jax; wpcn_jax.load(sys.argv[1])"
        measure(f"{rows:,} rows: load", [sys.executable, "-c", load, path], cache)
        for suffix in (".npz", ".csv"):
            out = str(folder / f"results{suffix}")
            measure(f"{rows:,} rows: solve, hd, to {suffix}", [*solve, path, "--out", out], cache)


def start_up(folder: Path) -> None:
    """A small file with an empty compile cache, and then one with other draws."""
    small, other = generate(folder, 100), generate(folder, 137)
    measure("--help", [*WPCN, "--help"], folder / "cache")
    for protocol in ("hd", "split", "fd"):
        cache = folder / f"cache-{protocol}"
        solve = [*WPCN, "solve", *PAPER, "--si", "-117dB", "--protocol", protocol, "--quiet"]
        solve += ["--out", str(folder / "results.csv")]
        measure(f"{protocol}: 100 draws, first run", [*solve, small], cache)
        measure(f"{protocol}: 137 draws, next run", [*solve, other], cache)


def sweep(folder: Path) -> None:
    """Memory must not grow with the draws."""
    command = [*WPCN, "sweep", "--protocol", "hd", "--quiet", "--draws"]
    measure("", [*command, "100000"], folder / "cache")
    for draws in (1_000_000, 10_000_000):
        out = ["--out", str(folder / f"sweep-{draws}.csv")]
        measure(f"sweep, hd, {draws:,} draws", [*command, str(draws), *out], folder / "cache")


def main() -> None:
    """Run the parts that are named, or all."""
    parts = {"reading": reading, "start-up": start_up, "sweep": sweep}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        for name in chosen:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
