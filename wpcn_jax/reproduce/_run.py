"""Every figure and every claim, written to one folder."""

import dataclasses
import json
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from .._core.status import check_choice
from .._version import __version__
from ..io.atomic import PathLike, atomic_write, check_writable
from . import _allocation, _mean_claims, _means, _region_claims, _regions
from ._claim import Claim, markdown
from ._result import FORMAT_VERSION, Result, write_table
from ._study import Study

FIGURES: dict[str, tuple[Callable[[Study], Result], Callable[[Study], list[Claim]]]] = {
    "4": (_allocation.allocation, _allocation.allocation_claims),
    "5": (_regions.peak_regions, _region_claims.peak_claims),
    "6": (_regions.duplex_regions, _region_claims.duplex_claims),
    "7": (_means.rate_vs_power_per_users, _mean_claims.power_per_users_claims),
    "8": (_means.rate_vs_power_per_si, _mean_claims.power_per_si_claims),
    "9": (_means.rate_vs_users, _mean_claims.users_claims),
    "10": (_means.rate_vs_peak, _mean_claims.peak_ratio_claims),
    "gamma": (_means.gamma_readings, _mean_claims.reading_claims),
    "nonconvex": (_regions.nonconvex_region, lambda _: []),
}


def _write_claims(study: Study, folder: Path, claims: list[Claim]) -> None:
    settings = dataclasses.asdict(study.settings)
    write_table(folder / "claims.csv", [claim.row() | settings for claim in claims])
    with atomic_write(folder / "claims.md", text=True) as file:
        if study.uncertified or study.above_bound:
            file.write("**Some optima are not certified, so a verdict may be wrong.**\n\n")
        file.write(markdown(claims))


def _write_record(study: Study, folder: Path, figures: list[str]) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "versions": {"wpcn_jax": __version__, "jax": jax.__version__},
        "figures": figures,
        "settings": dataclasses.asdict(study.settings),
        "solved": study.solved,
        "uncertified": study.uncertified,
        "above_bound": study.above_bound,
    }
    with atomic_write(folder / "run.json", text=True) as file:
        file.write(json.dumps(record, indent=2) + "\n")


def run(study: Study, folder: PathLike, figures: Sequence[str | int] | None = None) -> list[Claim]:
    """Write figures, their claims (``claims.csv``, ``claims.md``) and ``run.json`` to ``folder``.

    ``figures`` picks from the paper's numbers 4 to 10, ``"gamma"`` and ``"nonconvex"``.
    """
    names = list(dict.fromkeys(map(str, FIGURES if figures is None else figures)))
    for name in names:
        check_choice("a figure", name, tuple(FIGURES))
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"cannot write into {folder}: it is a file, not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / "run.json")
    claims: list[Claim] = []
    start = time.monotonic()
    for number, name in enumerate(names, start=1):
        draw, check = FIGURES[name]
        if study.progress:
            elapsed = time.monotonic() - start
            print(f"[{number}/{len(names)}, {elapsed:.0f} s] figure {name}", file=sys.stderr)
        draw(study).save(folder)
        claims += check(study)
    if claims:
        _write_claims(study, folder, claims)
    _write_record(study, folder, names)
    return claims
