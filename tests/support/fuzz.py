"""Loads files under caps on memory and processor time, and prints how each load ended.

    python tests/support/fuzz.py MUTATIONS FILE...

With 0 mutations the files are loaded as they are. Anything but an ``InputError`` ends the run.
"""

import io
import json
import random
import resource
import sys
import warnings
import zipfile
from pathlib import Path

from wpcn_jax.io import InputError, load

MEMORY = 2**28
"""Bytes of address space beyond those that the imports take."""
SECONDS_A_LOAD = 20


def mutated(whole, rng):
    data = bytearray(whole)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, kind = rng.randrange(len(data)), rng.random()
        if kind < 0.4:
            data[at] = rng.choice(b'\0\1\2\5\16\n\r ",;#.-19e\x7f\xff')
        elif kind < 0.6:
            data[at] ^= 1 << rng.randrange(8)
        elif kind < 0.8:
            at -= at % 4
            data[at : at + 4] = rng.choice([b"\xff\xff\xff\x7f", b"\xff" * 4, bytes(4), b"9999"])
        elif kind < 0.95:
            data[at:at] = data[rng.randrange(len(data)) :][: rng.randrange(1, 40)]
        else:
            del data[at + 1 :]
    return data


def mutated_member(whole, rng):
    """A sound archive with one damaged part, which its checksums would otherwise give away."""
    with (
        zipfile.ZipFile(io.BytesIO(whole)) as old,
        zipfile.ZipFile(data := io.BytesIO(), "w") as new,
    ):
        chosen = rng.choice([name for name in old.namelist() if "theme" not in name])
        for name in old.namelist():
            new.writestr(name, mutated(old.read(name), rng) if name == chosen else old.read(name))
    return data.getvalue()


def ending(path):
    spent = resource.getrusage(resource.RUSAGE_SELF)
    allowed = int(spent.ru_utime + spent.ru_stime) + SECONDS_A_LOAD
    resource.setrlimit(resource.RLIMIT_CPU, (allowed, resource.getrlimit(resource.RLIMIT_CPU)[1]))
    try:
        return repr(load(path).user_index.shape)
    except InputError as error:
        if isinstance(error.__cause__, MemoryError):
            raise
        return str(error)


def main(mutations, *names):
    import openpyxl  # noqa: F401
    import scipy.io  # noqa: F401

    warnings.simplefilter("ignore")
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + MEMORY, used + MEMORY))
    for path in map(Path, names):
        whole, rng = path.read_bytes(), random.Random(path.name)
        endings = [ending(path)]
        for _ in range(int(mutations)):
            inside = whole.startswith(b"PK") and rng.random() < 0.7
            path.write_bytes((mutated_member if inside else mutated)(whole, rng))
            endings.append(ending(path))
        print(json.dumps(endings), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
