"""Fit round Gaussian spots to frames, one spot at a time against a residual that is updated in place.

The cost is the weighted squared residual plus each point's pulls, in units of log-likelihood.
"""

import math

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel
from dpfw.core.lanes import SPOT_LANES, fma, load_some, plus, spot_zeros, store_some, times, total

_RADIUS = 3.5  # of a spot's patch, in widths
_NEAR = 3.0  # spots closer than this many widths are fitted together
MOST_NEIGHBOURS = 8
_SETTLED = 0.02  # a fall in the cost that is too small to go on for


@strict_kernel
def _place(frame: np.ndarray, point: np.void, bells: np.ndarray, box: np.ndarray, sums: np.ndarray) -> None:
    """Fill `bells[axis]` with the profile over the pixels `box[axis]`, and `sums[axis]` with its moments."""
    for axis in range(3):
        size, centre, width = frame.shape[2 - axis], point["position"][axis], point["width"][axis]
        low, count, u, value, ratio, bend = 0, 1, 0.0, 1.0, 1.0, 1.0
        if size > 1:
            low = max(0, int(centre - _RADIUS * width + 1))
            count = min(size, int(centre + _RADIUS * width + 1)) - low
            u = (low - centre) / width
            value = math.exp(-u * u / 2) / (math.sqrt(2 * math.pi) * width)
            ratio, bend = math.exp(-(u + 0.5 / width) / width), math.exp(-1 / (width * width))
        box[axis, 0], box[axis, 1] = low, count
        s0 = s1 = s2 = s4 = 0.0
        stride = 1 / width
        for i in range(count):
            bells[axis, 0, i], bells[axis, 1, i] = value, u
            square = value * value
            s0, s1, s2, s4 = s0 + square, s1 + square * u, s2 + square * u * u, s4 + square * u * u * u * u
            value, ratio, u = value * ratio, ratio * bend, u + stride
        sums[axis, 0], sums[axis, 1], sums[axis, 2], sums[axis, 3] = s0, s1 / s0, s2 / s0, s4 / s0


@strict_kernel
def _corner(frame: np.ndarray, box: np.ndarray, plane: int) -> int:
    """Return the flat index of the first pixel in one plane of the box."""
    return ((box[2, 0] + plane) * frame.shape[1] + box[1, 0]) * frame.shape[2] + box[0, 0]


@strict_kernel
def _add(frame: np.ndarray, amount: float, bells: np.ndarray, box: np.ndarray) -> None:
    for x in range(0, box[0, 1], SPOT_LANES):
        count = box[0, 1] - x
        bell = load_some(bells, x, count)
        for k in range(box[2, 1]):
            at, height = _corner(frame, box, k) + x, amount * bells[2, 0, k]
            for j in range(box[1, 1]):
                store_some(frame, at, count, fma(bell, height * bells[1, 0, j], load_some(frame, at, count)))
                at += frame.shape[2]


@strict_kernel
def _correlate(frame: np.ndarray, bells: np.ndarray, box: np.ndarray, sums: np.ndarray) -> float:
    """Return Σ frame × spot, and put the same sum times u and u² in `sums[axis, 4:]`."""
    whole = x1 = x2 = y1 = y2 = z1 = z2 = spot_zeros(frame)
    for x in range(0, box[0, 1], SPOT_LANES):
        count = box[0, 1] - x
        bell, u = load_some(bells, x, count), load_some(bells, bells.shape[2] + x, count)
        for k in range(box[2, 1]):
            at, w, across = _corner(frame, box, k) + x, bells[2, 1, k], times(bell, bells[2, 0, k])
            plane = spot_zeros(frame)
            for j in range(box[1, 1]):
                row, v = times(times(load_some(frame, at, count), across), bells[1, 0, j]), bells[1, 1, j]
                plane, y1, y2 = plus(plane, row), fma(row, v, y1), fma(row, v * v, y2)
                at += frame.shape[2]
            whole, x1, x2 = plus(whole, plane), fma(plane, u, x1), fma(plane, times(u, u), x2)
            z1, z2 = fma(plane, w, z1), fma(plane, w * w, z2)
    sums[0, 4], sums[1, 4], sums[2, 4] = total(x1), total(y1), total(z1)
    sums[0, 5], sums[1, 5], sums[2, 5] = total(x2), total(y2), total(z2)
    return total(whole)


@strict_kernel
def _gain(point: np.void, overlap: float, norm: float) -> float:
    """Return how much lower the cost is with the point than without."""
    mass = point["mass"]
    gain = point["weight"] * mass * (overlap - mass * norm / 2)
    for axis in range(3):
        gain -= point["pull"][axis] * (point["position"][axis] - point["anchor"][axis]) ** 2 / 2
        if axis != 1 and point["width_pull"] > 0:
            gain -= point["width_pull"] * math.log(point["width"][axis] / point["usual_width"][axis]) ** 2 / 2
    return gain


@strict_kernel
def _resize(frame: np.ndarray, point: np.void, overlap: float, norm: float, sums: np.ndarray) -> float:
    """Take a Gauss-Newton step in the widths, x and y together. Return the fall in cost that it promises."""
    mass, weight, promise = point["mass"], point["weight"], 0.0
    for first in range(0, 3, 2):
        slope = spread = 0.0
        for axis in range(first, min(first + 2, 3)):
            if frame.shape[2 - axis] > 1:
                slope += point["sign"] * sums[axis, 5] - overlap - mass * norm * (sums[axis, 2] - 1)
                spread += sums[axis, 3] - sums[axis, 2] ** 2
        stretch = math.log(point["width"][first] / point["usual_width"][first])
        bend = weight * mass * mass * norm * spread + point["width_pull"]
        step = min(max((weight * mass * slope - point["width_pull"] * stretch) / bend, -0.2), 0.2)
        step = min(max(stretch + step, -0.7), 0.9) - stretch
        promise += bend * step * step / 2
        for axis in range(first, min(first + 2, 3)):
            point["width"][axis] = max(point["width"][axis] * math.exp(step), 0.4)
    return promise


@strict_kernel
def _fit(frame: np.ndarray, point: np.void, bells: np.ndarray, box: np.ndarray, sums: np.ndarray) -> float:
    """Refit one point with the others held, and return the fall in cost."""
    sign, weight = point["sign"], point["weight"]
    before, promise = 0.0, 1.0
    for iteration in range(6):
        _place(frame, point, bells, box, sums)
        if iteration == 0:
            _add(frame, sign * point["mass"], bells, box)
        overlap, norm = sign * _correlate(frame, bells, box, sums), sums[0, 0] * sums[1, 0] * sums[2, 0]
        if iteration == 0:
            before = _gain(point, overlap, norm)
        mass = max(overlap / norm, 0.0)
        point["mass"], point["seen_mass"], point["mass_precision"] = mass, overlap / norm, weight * norm
        if promise < _SETTLED or iteration == 5:
            break
        promise = 0.0
        for axis in range(3):
            size, width, position = frame.shape[2 - axis], point["width"][axis], point["position"][axis]
            if size > 1:
                slope = weight * mass * (sign * sums[axis, 4] - mass * norm * sums[axis, 1]) / width
                bend = weight * (mass / width) ** 2 * norm * (sums[axis, 2] - sums[axis, 1] ** 2) + 1e-9
                point["precision"][axis] = bend
                slope -= point["pull"][axis] * (position - point["anchor"][axis])
                bend += point["pull"][axis]
                step = min(max(slope / bend, -0.7 * width), 0.7 * width)
                point["position"][axis] = min(max(position + step, -0.5), size - 0.5)
                promise += bend * (point["position"][axis] - position) ** 2 / 2
        if point["width_pull"] > 0:
            promise += _resize(frame, point, overlap, norm, sums)
    _add(frame, -sign * point["mass"], bells, box)
    return _gain(point, overlap, norm) - before


@strict_kernel
def _neighbours(points: np.ndarray, index: int, group: np.ndarray) -> int:
    """Put the points that overlap this one in `group`, and return their number."""
    point, count = points[index], 0
    reach = 4 * _NEAR * point["width"][0]  # a neighbour may be much wider
    for direction in range(-1, 2, 2):
        other = index + direction
        while 0 <= other < len(points):
            beside = points[other]
            if beside["frame"] != point["frame"] or abs(beside["position"][0] - point["position"][0]) > reach:
                break
            other += direction
            if abs(beside["position"][1] - point["position"][1]) > reach:
                continue
            distance = 0.0
            for axis in range(3):
                width = (beside["width"][axis] + point["width"][axis]) / 2
                distance += ((beside["position"][axis] - point["position"][axis]) / width) ** 2
            if distance < _NEAR**2 and count < MOST_NEIGHBOURS:
                group[count] = other - direction
                count += 1
    return count


@bare_kernel
def fit_points(
    residual: np.ndarray,
    points: np.ndarray,
    group: np.ndarray,
    weights: np.ndarray,
    bells: np.ndarray,
    box: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Refit each point with its neighbours. Points are in raster order; the last five arrays are scratch."""
    for index in range(len(points)):
        point = points[index]
        count = _neighbours(points, index, group)
        group[count] = index
        # One weight for the whole group, or their costs could not be compared.
        for member in range(count):
            point["weight"] = min(point["weight"], points[group[member]]["weight"])
        for member in range(count):
            weights[member] = points[group[member]]["weight"]
            points[group[member]]["weight"] = point["weight"]
        for _ in range(8 if count else 1):
            fall = 0.0
            for member in range(count + 1):
                fall += _fit(residual[point["frame"]], points[group[member]], bells, box, sums)
            if fall < 3 * _SETTLED:
                break
        for member in range(count):
            points[group[member]]["weight"] = weights[member]


@bare_kernel
def draw_points(
    residual: np.ndarray,
    points: np.ndarray,
    factor: float,
    bells: np.ndarray,
    box: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each point's spot, times a factor, to its frame."""
    for index in range(len(points)):
        point, frame = points[index], residual[points[index]["frame"]]
        _place(frame, point, bells, box, sums)
        _add(frame, factor * point["sign"] * point["mass"], bells, box)
