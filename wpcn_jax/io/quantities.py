"""Numbers with units, as typed in flags, settings files and table cells."""

import math
import re
from decimal import Decimal

_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,4})?|inf(?:inity)?)"
_QUANTITY = re.compile(rf"({_NUMBER})\s*([a-zµμ%]*)", re.IGNORECASE)
_RANGE = re.compile(r"([^:]+):([^:]+):([^:]+)")
_LONGEST_RANGE = 10_000
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
JOULES = {"j": 1.0, "mj": 1e3, "uj": 1e6, "nj": 1e9}
"""How many of each make a joule."""
WATTS = {"w": 1.0, "mw": 1e3, "uw": 1e6, "nw": 1e9, "pw": 1e12, "kw": 1e-3}
"""And a watt."""


def _quantity(text: str) -> re.Match[str] | None:
    return _QUANTITY.fullmatch(text.strip().replace("−", "-"))


def _split(text: str, example: str) -> tuple[float, str]:
    match = _quantity(text)
    if match is None:
        raise ValueError(f"cannot read {text!r}; write it like {example}")
    return float(match[1]), match[2]


def _from_db(level: float) -> float:
    return math.inf if level > 3080 else 10.0 ** (level / 10)


def parse_power(text: str) -> float:
    """Watts from ``20dBm``, ``-10dBW``, ``0.1W``, ``100mW`` or ``5uW``; 0 and inf need no unit."""
    number, unit = _split(text, "20dBm, -10dBW, 0.1W or 100mW")
    offset = {"dbm": 30, "dbw": 0}.get(unit.lower())
    if offset is not None:
        return _from_db(number - offset)
    divisor = WATTS.get(unit.casefold().replace("μ", "u"))
    if not unit and number in (0, math.inf):
        return number
    if divisor is None or unit == "MW":
        raise ValueError(f"{text!r} needs a unit of power: dBm, dBW, W or mW, as in {number:g}dBm")
    if number < 0:
        raise ValueError(f"{text!r} is a negative power; did you mean {number:g}dBm?")
    return number / divisor


def parse_energy(text: str) -> float:
    """Joules per second of block, from ``50uJ`` or ``0.1mJ``, or from a power."""
    number, unit = _split(text, "50uJ or 0.1mJ")
    if not unit and number != 0:
        raise ValueError(f"{text!r} needs a unit of energy: J, mJ, uJ or nJ, as in {number:g}uJ")
    divisor = JOULES.get(unit.casefold().replace("μ", "u"))
    if divisor is None:
        return parse_power(text)
    if number < 0 or unit == "MJ":
        raise ValueError(f"{text!r} must be an energy of at least 0, in J, mJ, uJ or nJ")
    return number / divisor


def parse_ratio(text: str) -> float:
    """A linear ratio from ``0.5``, ``50%`` or ``-3dB``."""
    number, unit = _split(text, "0.5 or -3dB")
    if unit.lower() == "db":
        return _from_db(number)
    if unit not in ("", "%"):
        raise ValueError(f"{text!r} is a ratio: a plain number, or one that ends in dB")
    if number < 0:
        raise ValueError(f"{text!r} is a negative ratio; did you mean {number:g}dB?")
    return number / 100 if unit else number


def parse_frequency(text: str) -> float:
    """Hertz from ``2MHz``, ``1.5GHz``, ``2e6`` or ``inf``."""
    number, unit = _split(text, "2MHz or 2e6")
    if unit.lower() not in ("", *HERTZ) or number < 0:
        raise ValueError(f"{text!r} must be a frequency of at least 0, in Hz, kHz, MHz or GHz")
    return number * HERTZ.get(unit.lower(), 1.0)


def parse_angle(text: str) -> float:
    """Radians from ``30deg`` or ``-0.5rad``; 0 needs no unit."""
    number, unit = _split(text, "30deg or -0.5rad")
    if not math.isfinite(number) or (unit.lower() not in ("deg", "rad") and (unit or number)):
        raise ValueError(f"{text!r} must be a finite angle with its unit, as in 30deg or -0.5rad")
    return math.radians(number) if unit.lower() == "deg" else number


def parse_number(text: str) -> float:
    """A plain number that is finite and not negative."""
    number, unit = _split(text, "1.5")
    if unit or not 0 <= number < math.inf:
        raise ValueError(f"{text!r} must be a plain number, finite and at least 0")
    return number


def parse_count(text: str) -> int:
    """A whole number that is not negative, from ``10000``, ``10_000`` or ``1e4``."""
    digits = text.strip().replace("_", "")
    number, unit = _split(digits, "10000 or 1e4")
    if unit or not 0 <= number < math.inf or Decimal(digits) != int(Decimal(digits)):
        raise ValueError(f"{text!r} must be a whole number, at least 0")
    return int(Decimal(digits))


def expand(text: str) -> list[str]:
    """The items of a comma-separated list, with ranges such as ``0:10:30dBm`` written out."""
    items = []
    for item in text.split(","):
        match = _RANGE.fullmatch(item)
        if match is None:
            items.append(item.strip())
            continue
        parts = [_split(part, "start:step:stop, as in 0:5:30dBm") for part in match.groups()]
        start, step, stop = (Decimal(repr(number)) for number, _ in parts)
        unit = parts[2][1]
        if parts[0][1] not in ("", unit) or parts[1][1] not in ("", unit, unit[:2]):
            raise ValueError(f"{item!r} mixes units; write it like 0:5:30dBm")
        finite = all(math.isfinite(number) for number, _ in parts)
        if not finite or step == 0 or not 1 <= (stop - start) / step < _LONGEST_RANGE:
            raise ValueError(
                f"{item!r} must be start:step:stop with 2 to {_LONGEST_RANGE:,} values, "
                "as in 0:5:30dBm"
            )
        items += [f"{start + n * step}{unit}" for n in range(int((stop - start) / step) + 1)]
    return items


def share_unit(powers: list[str]) -> list[str]:
    """A list such as ``0,10,20dBm`` with its last unit on every bare number.

    A bare 0 or inf is a power already, so alone it changes nothing: ``0,20dBm`` begins at 0 W.
    """
    parts = [_quantity(text) for text in powers]
    units = [part[2] for part in parts if part and part[2]]
    bare = {n: float(part[1]) for n, part in enumerate(parts) if part and not part[2]}
    if not units or set(bare.values()) <= {0, math.inf}:
        return powers
    return [text + units[-1] if n in bare else text for n, text in enumerate(powers)]
