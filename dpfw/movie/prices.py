"""The penalty's α, β and δ for a movie whose masses are z-scores and whose frames are one unit apart."""

from dpfw.config.schema import Config

_ALPHA = 2.2  # the z-score that a lasting source must exceed in each frame
_BETA = 0.3  # for steps of one pixel


def default_prices(config: Config) -> tuple[float, float, float]:
    """Return α, β and δ for a config whose spot width and step are filled in."""
    sigma, step = config.operator.sigma, config.movie.step
    assert sigma is not None and step is not None
    # Faint spots seem to jitter even when they rest, and a curve must be free to follow them.
    step = max(step, 0.4 * sigma, 0.6)
    return _ALPHA / config.movie.sensitivity, _BETA / step**2, 3 * step
