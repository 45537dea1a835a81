"""The local maxima of frames."""

import numpy as np

from dpfw.core.jit import bare_kernel


def peaks(stack: np.ndarray, threshold: float) -> tuple[np.ndarray, ...]:
    """Return the indices (frame, z, y, x) of each frame's local maxima above the threshold."""
    values, (_, depth, height, width) = stack.ravel(), stack.shape
    found = np.flatnonzero(values > threshold)
    return np.unravel_index(found[: _keep_peaks(values, depth, height, width, found)], stack.shape)


@bare_kernel
def _keep_peaks(values: np.ndarray, depth: int, height: int, width: int, found: np.ndarray) -> int:
    """Move the flat indices of peaks to the front, and count them. Of equal neighbours, the first is one."""
    count = 0
    for index in found:
        own, (row, x) = values[index], divmod(index, width)
        if (x > 0 and values[index - 1] >= own) or (x < width - 1 and values[index + 1] > own):
            continue
        y, z, highest = row % height, row // height % depth, True
        for k in range(-min(z, 1), min(depth - z, 2)):
            for j in range(-min(y, 1), min(height - y, 2) if highest else -1):
                middle = index + (k * height + j) * width
                for other in range(middle - min(x, 1), middle + min(width - x, 2)):
                    highest &= values[other] < own or (values[other] == own and other >= index)
        found[count] = index
        count += highest
    return count
