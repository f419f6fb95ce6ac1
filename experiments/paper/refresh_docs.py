"""Copy the figures and the claims table of a finished ``wpcn reproduce`` into docs/.

Usage: python experiments/paper/refresh_docs.py [FOLDER]
"""

import csv
import re
import sys
from pathlib import Path

from PIL import Image

source = Path(sys.argv[1] if len(sys.argv) > 1 else "results/paper")
docs = Path(__file__).resolve().parents[2] / "docs"

rows = (source / "claims.md").read_text(encoding="utf-8").splitlines(keepends=True)
with open(docs / "claims.csv", "w", encoding="utf-8", newline="") as file:
    cells = ([x.strip() for x in row.split("|")[1:-1]] for row in rows[:1] + rows[2:])
    csv.writer(file, lineterminator="\n").writerows(cells)
table = "".join(row for row in rows if not row.rstrip().endswith("| holds |"))
page = (docs / "paper.md").read_text(encoding="utf-8")
page = re.sub(r"(?s)(?<=<!-- claims -->\n\n).*(?=\n<!-- /claims -->)", lambda _: table, page)
(docs / "paper.md").write_text(page, encoding="utf-8")
for path in source.glob("*.png"):
    # A palette makes the file a third of the size.
    small = Image.open(path).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(docs / "figures" / path.name, optimize=True)
