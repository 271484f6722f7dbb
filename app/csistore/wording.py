"""Numbers as messages spell them."""

import math

_ROUNDING_STEPS = 2  # of float64, as in 0.1 + 0.2


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """A count with its noun, or with any words that must agree with it.

    >>> counted(1, "user"), counted(0, "user"), counted(2, "link is", "links are")
    ('1 user', '0 users', '2 links are')
    """
    return f"{count} {singular if count == 1 else plural or singular + 's'}"


def in_full(*values: float) -> list[str]:
    """Numbers with enough digits to be told apart, and to be typed into a request.

    >>> in_full(1.76e9, 1.76e9 + 0.001, 0.1 + 0.2)
    ['1760000000', '1760000000.001', '0.3']
    >>> in_full(0.3, 0.1 + 0.2)
    ['0.3', '0.30000000000000004']
    """
    exact = [repr(float(value)).removesuffix(".0") for value in values]
    rounded = []
    for value, text in zip(values, exact, strict=True):
        short = f"{value:.15g}"
        close = abs(float(short) - value) <= _ROUNDING_STEPS * math.ulp(value)
        rounded.append(short if close else text)
    return rounded if len(set(rounded)) == len(set(exact)) else exact
