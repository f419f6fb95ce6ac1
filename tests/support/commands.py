"""Ways for tests to run the command and read what it wrote."""

import csv
import os
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np

from wpcn_jax.cli import main

ROOT = Path(__file__).parents[2]


def call(capsys, line):
    """Run a command in this process, which keeps its compiled solvers: status, output, errors."""
    jax.devices()  # Started first, so that the command cannot change other tests' devices.
    try:
        status = main(shlex.split(line))
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()


def run_script(capsys, line):
    """Run one of the project's scripts in this process, and return what it printed."""
    script, *flags = line.split()
    # In JAX's usual modes: the scripts call optax, which does not work in the strict ones.
    with (
        mock.patch.object(sys, "argv", [script, *flags]),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        runpy.run_path(str(ROOT / script), run_name="__main__")
    return capsys.readouterr().out


def run_python(*arguments, **environment):
    """Run a new Python process, which must succeed: output, errors."""
    done = subprocess.run(
        [sys.executable, *arguments],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


def start(line, **environment):
    """Start a command as a process of its own, outside any SLURM job that runs the tests."""
    inherited = {key: x for key, x in os.environ.items() if not key.startswith("SLURM_")}
    return subprocess.Popen(
        [sys.executable, "-m", "wpcn_jax.cli", *shlex.split(line)],
        env={**inherited, "JAX_PLATFORMS": "cpu", **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """Wait for a process: status, output, errors."""
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    return process.returncode, out, err


def read_table(path):
    """A CSV file's columns, as numbers where they are numbers."""
    with open(path, encoding="utf-8", newline="") as file:
        columns = {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}
    for name, cells in columns.items():
        try:
            columns[name] = np.array(cells, float)
        except ValueError:
            columns[name] = np.array(cells)
    return columns
