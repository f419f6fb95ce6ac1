"""A figure with the numbers behind it, and how both are written."""

import csv
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .._version import __version__
from ..io.atomic import PathLike, atomic_write
from ..plots import style

FORMAT_VERSION = 1
SUFFIXES = (".png", ".pdf", ".csv")
Row = dict[str, Any]


def write_table(path: PathLike, rows: Sequence[Row]) -> None:
    """A CSV file in which every row also names the format and the library's version."""
    stamp = {"format_version": FORMAT_VERSION, "wpcn_jax": __version__}
    with atomic_write(path, text=True) as file:
        writer = csv.DictWriter(file, [*rows[0], *stamp])
        writer.writeheader()
        writer.writerows({**row, **stamp} for row in rows)


@dataclasses.dataclass(frozen=True)
class Result:
    """One figure. Each of ``rows`` is a plotted number with all the settings that made it."""

    name: str
    figure: Figure
    rows: list[Row]

    def save(self, folder: PathLike) -> Path:
        """Write ``name`` as PNG, PDF and CSV into ``folder``, and return the PNG's path."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        png, pdf, table = (Path(folder, self.name + suffix) for suffix in SUFFIXES)
        write_table(table, self.rows)
        for path in (png, pdf):
            with atomic_write(path) as file:
                file.write(style.render(self.figure, path.suffix[1:]))
        return png
