"""A guess, before any data is seen, of whether a model's proof will fail. It proves nothing.

The data is taken to be positive, as gains, powers and weights are.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.arguments import is_traced
from ..._optim.convex.atoms import Family
from .canonical import Canonical
from .known import Known

_POSITIVE = ("exp", "exp2", "sqrt", "rsqrt", "cbrt", "abs", "square", "pow", "integer_pow")
_PRODUCTS = ("mul", "div", "dot_general")
_KEEPING = (
    *("add", "reduce_sum", "cumsum", "min", "max", "concatenate", "log1p", "expm1", "copy"),
    *("broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze", "transpose"),
)
"""Operations whose result has the sign that all their operands share."""
DEEPEST = 50
"""Operations through which a sign is followed."""


def _shared(signs: Any) -> int:
    found = set(np.sign(np.ravel(signs)).tolist()) - {0}
    return int(found.pop()) if found in ({1}, {-1}) else 0


def is_doubtful(canonical: Canonical, constants: Sequence[Any]) -> bool:
    """Whether a term is seen to curve the wrong way."""

    @functools.cache
    def sign(x: Known, depth: int = 0) -> int:
        """1, −1, or 0 if it is not known."""
        if x.function is None:
            index = min(x.inputs, default=-1)
            if x.inputs and (index >= len(constants) or is_traced(constants[index])):
                return 1
            return _shared(np.real(np.asarray(constants[index] if x.inputs else x.value)) * 1.0)
        name = x.equation and depth < DEEPEST and x.equation.primitive.name
        if name not in ("neg", *_PRODUCTS, *_KEEPING):
            return int(name in _POSITIVE)
        signs = [sign(y, depth + 1) for y in x.operands]
        if name in _KEEPING:
            return _shared(signs) * all(signs)
        return math.prod(signs) * (-1 if name == "neg" else 1)

    def literal(x: Known) -> float:
        index = min(x.inputs, default=len(constants))
        given = constants[index] if x.function is None and index < len(constants) else None
        return float(given) if isinstance(given, np.ndarray) and not given.shape else math.nan

    program, forms = canonical.program, canonical.program.forms
    signs = canonical.evaluator.signs(sign)[canonical.numbers[: len(forms.rows)]]
    rising = np.isin(program.families, (Family.LOG, Family.HYPERBOLA))
    exponents = canonical.evaluator.numbers(literal)[canonical.numbers[len(forms.rows) :]]
    q, powers = exponents[: len(rising)], program.families == Family.POWER
    of_atoms = np.where(powers, np.nan_to_num(np.sign(q * (1 - q))), np.where(rising, 1, -1))
    curvature = np.r_[0, program.curvatures, of_atoms][forms.columns]
    row = np.where(forms.rows < program.rows, forms.rows, 0)
    # The proof may turn the row of an argument, unless that is the x of a rising atom.
    upright = np.r_[0 * rising, rising, 1][program.argument].astype(bool)[row]
    bend = signs * curvature * (upright & (forms.rows < program.rows) & ~program.plain)
    return bool(((bend < 0) | ((program.equal | program.off_diagonal)[row] & (bend > 0))).any())
