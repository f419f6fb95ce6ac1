"""Copy the figures and the claims table of a finished ``wpcn reproduce`` into docs/.

Usage: python experiments/paper/refresh_docs.py [FOLDER]
"""

import re
import sys
from pathlib import Path

from PIL import Image

source = Path(sys.argv[1] if len(sys.argv) > 1 else "results/paper")
docs = Path(__file__).resolve().parents[2] / "docs"

table = (source / "claims.md").read_text(encoding="utf-8")
page = (docs / "paper.md").read_text(encoding="utf-8")
page = re.sub(r"(?s)(?<=<!-- claims -->\n\n).*(?=\n<!-- /claims -->)", lambda _: table, page)
(docs / "paper.md").write_text(page, encoding="utf-8")
for path in source.glob("*.png"):
    # A palette makes the file a third of the size.
    small = Image.open(path).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    small.save(docs / "figures" / path.name, optimize=True)
