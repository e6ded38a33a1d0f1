"""Numbers as a reader wants them."""

import math


def money(value: float, digits: int = 6) -> str:
    """With that many significant digits or all the whole ones, in groups, and never with a large exponent."""
    if not math.isfinite(value) or abs(value) < 1000 or abs(value) >= 1e18:
        return f"{value:.{digits}g}" if not 10**digits <= abs(value) + 0.5 <= 1001 else f"{value:,.0f}"
    decimals = max(digits - 1 - int(math.log10(abs(value))), 0)
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text
