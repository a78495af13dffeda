"""How many digits numbers kept, if they went through a text file or single precision."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from .._types import Floats

_SAMPLE = 500
_FEWEST_DIGITS = 6  # shorter numbers are taken to be exact
_MULTIPLES = 1e4  # and so are those that are no larger multiples than this of a common factor


def rounding(values: Floats, others: Floats) -> float:
    """The relative error of `values`, as their digits show it; 0 if they show no rounding.

    `others` went through the same rounding, but are no evidence of it on their own.
    """
    if not len(values := _sample(values)):
        return 0.0
    both = np.append(values, _sample(others))
    mantissas = np.ldexp(np.frexp(both)[0], 53).astype(np.int64)
    bits = 53 - np.log2(mantissas & -mantissas)
    if bits.max() <= 24 and bits[: len(values)].max() >= 22:
        return 2.0**-23 if _unrelated([Fraction(value) for value in both.tolist()]) else 0.0
    texts = [_decimal(value) for value in both.tolist()]
    digits = np.array([_digits(text) for text in texts])
    most = int(digits.max())
    filled = _FEWEST_DIGITS <= most <= 15 and digits[: len(values)].max() >= most - 1
    return 5 * 10.0**-most if filled and _unrelated([Fraction(text) for text in texts]) else 0.0


def _sample(values: Floats) -> Floats:
    """The distinct sizes among a few hundred of the non-zero `values`."""
    values = np.abs(values[values != 0])
    if len(values) > _SAMPLE:
        values = np.random.default_rng(0).choice(values, _SAMPLE)
    return np.unique(values)


def _decimal(value: float) -> str:
    """The shortest text for a number.

    A change of units by a power of ten may have moved it by round-off. That is forgiven in numbers
    of nine digits or more, which are seldom the exact result of a formula.
    """
    near = f"{value:.14e}"
    return near if 9 <= _digits(near) <= 13 else repr(value)


def _digits(text: str) -> int:
    return len(text.partition("e")[0].replace(".", "").strip("0"))


def _unrelated(numbers: list[Fraction]) -> bool:
    """Whether they lack the common factor that short, exact results of one formula have."""
    top = math.gcd(*(number.numerator for number in numbers))
    bottom = math.lcm(*(number.denominator for number in numbers))
    residue = 1e-12 * max(numbers)  # what is left where terms cancel has few bits
    return min(number for number in numbers if number > residue) * bottom / top > _MULTIPLES
