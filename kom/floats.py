"""An f32 as the shortest decimal that means the same: 230.1, not 230.10000610351562."""

import math
from collections.abc import Iterable

_ROUNDER = 1.5 * 2**52  # adding and subtracting it rounds to a whole number, faster than round()
_UNCHANGED = (1.0, 1.0, 0.0, math.inf)


def _rule(exponent: int) -> tuple[float, float, float, float]:
    """Two powers of ten around the spacing of these floats, the rounder, and half that spacing.

    At most one multiple of the coarser step is near enough, and one of the finer always is.
    """
    spacing = 2.0 ** (exponent - 150)
    decimals = math.floor(-math.log10(spacing))
    if spacing >= 1 or decimals >= 21:  # whole already, or too small for this to be exact
        return _UNCHANGED
    return 10.0**decimals, 10.0 ** (decimals + 1), _ROUNDER, spacing / 2


_RULES = [_rule(exponent) for exponent in range(256)] * 2  # once for each sign
_RULES_BY_ULP = {2.0 ** (exponent - 127 - 52): _RULES[exponent] for exponent in range(1, 255)}


def shortest(numbers: Iterable[float], high_words: Iterable[int]) -> list[float]:
    """`high_words` are the upper 16 bits of each. Formatting as text would be much slower."""
    result = []
    for number, word in zip(numbers, high_words):  # noqa: B905 - the hot path
        coarse, fine, rounder, tolerance = _RULES[word >> 7]
        short = (number * coarse + rounder - rounder) / coarse
        if not -tolerance < short - number < tolerance:
            short = (number * fine + rounder - rounder) / fine
        result.append(short)
    return result


def shortest_one(number: float) -> float:
    """The same for one f32 whose bits are not at hand."""
    coarse, fine, rounder, tolerance = _RULES_BY_ULP.get(math.ulp(number), _UNCHANGED)
    short = (number * coarse + rounder - rounder) / coarse
    if -tolerance < short - number < tolerance:
        return short
    return (number * fine + rounder - rounder) / fine
