"""The penalty's α, β and δ where masses are z-scores and frames are one unit apart."""

_ALPHA = 2.2  # the z-score that a lasting source must exceed in each frame
_BETA = 0.3  # for steps of unit length


def transport_prices(step: float) -> tuple[float, float, float]:
    """Return α, β and δ for sources whose root mean square step along one axis is `step`."""
    return _ALPHA, _BETA / step**2, 3 * step


def movie_prices(sigma: float, step: float, sensitivity: float) -> tuple[float, float, float]:
    """Return α, β and δ for this spot width and typical step, in pixels."""
    # Faint spots seem to jitter even when they rest, and a curve must be free to follow them.
    alpha, beta, delta = transport_prices(max(step, 0.4 * sigma, 0.6))
    return alpha / sensitivity, beta, delta
