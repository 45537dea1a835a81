"""The penalty's α, β and δ for a movie whose masses are z-scores and whose frames are one unit apart."""

_ALPHA = 2.2  # the z-score that a lasting source must exceed in each frame
_BETA = 0.3  # for steps of one pixel


def default_prices(sigma: float, step: float, sensitivity: float) -> tuple[float, float, float]:
    """Return α, β and δ for this spot width and typical step, in pixels."""
    # Faint spots seem to jitter even when they rest, and a curve must be free to follow them.
    step = max(step, 0.4 * sigma, 0.6)
    return _ALPHA / sensitivity, _BETA / step**2, 3 * step
