"""A statement of the paper, what was measured, and the verdict that follows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ._result import Row
from ._study import SIDES

EQUAL = 1e-5
"""Relative difference below which two computed rates count as the same."""


class Finding(NamedTuple):
    """Whether a claim holds for one method, and the measurement that decides it."""

    holds: bool
    evidence: str


@dataclasses.dataclass(frozen=True)
class Claim:
    """One claim, tried with the paper's algorithm and at the certified optimum."""

    source: str
    statement: str
    paper: Finding
    optimum: Finding

    @classmethod
    def test(cls, source: str, statement: str, measure: Callable[[str], Finding]) -> "Claim":
        """Apply the same measurement to both sides."""
        return cls(source, statement, *map(measure, SIDES))

    @property
    def verdict(self) -> str:
        """The two findings in a phrase."""
        if self.paper.holds:
            return "holds" if self.optimum.holds else "only with the paper's algorithm"
        return "only at the optimum" if self.optimum.holds else "does not reproduce"

    def row(self) -> Row:
        """The claim as a row of a table."""
        return {
            "source": self.source,
            "claim": self.statement,
            "paper_algorithm": self.paper.evidence,
            "optimum": self.optimum.evidence,
            "verdict": self.verdict,
        }


def markdown(claims: Sequence[Claim]) -> str:
    """The claims as a Markdown table."""
    head = ("Where", "Claim", "Paper's algorithm", "Optimum", "Verdict")
    rows = [head, ("---",) * len(head), *(claim.row().values() for claim in claims)]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
