"""Fit curves to the residual one at a time. Inserting, sliding and merging are all this move."""

import math
from typing import Any, NamedTuple

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel
from dpfw.solver.local.descent import (
    KAPPA,
    RENT,
    Rules,
    energy_parts,
    fit_masses,
    obey_limit,
    propose,
    set_steps,
    worth_of_tip,
)
from dpfw.solver.local.stamps import COLUMNS, ETA, NORM, ROOT, SLACK, Canvas, measure, paint

BRIGHT = 8.0  # tolerances are per point, and this much mass counts as one more point
GROWTH = 24  # frames that one fit may add at each end
_GROWTH_PER_STEP = 6  # further on, the source has left the place where the new points start


class Goals(NamedTuple):
    """What is worth doing, as gains in energy.

    Attributes:
        curve: the least gain of a new curve.
        tip: the least gain of a point at a curve's end.
        slide: the least gain of a step, per point of the curve.
        steps: the most steps in one fit.
    """

    curve: float
    tip: float
    slide: float
    steps: int


class Packed(NamedTuple):
    """The arrays of `Curves`."""

    first: np.ndarray
    offsets: np.ndarray
    positions: np.ndarray
    masses: np.ndarray


@strict_kernel
def _unpack(curves: Packed, curve: int, sheet: np.ndarray) -> tuple[int, int, float]:
    """Copy a curve to a sheet, and return its span and sign."""
    begin, start = curves.first[curve], curves.offsets[curve]
    count = curves.offsets[curve + 1] - start
    for k in range(count):
        sheet[begin + k, ROOT] = math.sqrt(abs(curves.masses[start + k]))
        for axis in range(curves.positions.shape[1]):
            sheet[begin + k, axis] = curves.positions[start + k, axis]
    return begin, begin + count, -1.0 if count and curves.masses[start] < 0 else 1.0


@strict_kernel
def _pack(curves: Packed, curve: int, sheet: np.ndarray, begin: int, end: int, sign: float) -> None:
    start = curves.offsets[curve]
    curves.first[curve], curves.offsets[curve + 1] = begin, start + end - begin
    for k in range(end - begin):
        curves.masses[start + k] = sign * sheet[begin + k, ROOT] * sheet[begin + k, ROOT]
        for axis in range(curves.positions.shape[1]):
            curves.positions[start + k, axis] = sheet[begin + k, axis]


@strict_kernel
def _tolerance(goals: Goals, sheet: np.ndarray, begin: int, end: int) -> float:
    """Return the least gain that is worth a step; bright points count for more."""
    weight = 0.0
    for frame in range(begin, end):
        weight += 1 + sheet[frame, ROOT] * sheet[frame, ROOT] / BRIGHT
    return goals.slide * weight


@strict_kernel
def _move_tip(
    canvas: Canvas,
    steps: np.ndarray,
    taps: np.ndarray,
    sheet: np.ndarray,
    tip: int,
    other_tip: int,
    limit: int,
    outward: Any,
    sign: float,
    least: float,
) -> tuple[int, float]:
    """Drop or add points at one end, up to the frame `limit`. Return the new end frame and the gain.

    `outward` is ±1 as a numpy integer, since numba would compile a copy for each literal.
    """
    gain = 0.0
    while tip != other_tip:
        worth = worth_of_tip(steps, sheet, tip, tip - outward)
        if worth > least / 2:
            break
        tip, gain = tip - outward, gain - worth
    for _ in range(min(_GROWTH_PER_STEP, abs(limit - tip))):
        new, root = tip + outward, sheet[tip, ROOT]
        kappa = steps[max(tip, new), KAPPA]
        if kappa * root * root < 1.5 * least:
            break
        for column in range(ROOT + 1):
            sheet[new, column] = sheet[tip, column]
        sheet[max(tip, new), SLACK] = 0.0
        measure(canvas, taps, sheet, new, new + 1, sign, 0.0)
        own = sheet[new, ETA] + steps[new, RENT] + steps[new, KAPPA] + steps[new + 1, KAPPA]
        sheet[new, ROOT] = root * kappa / max(own + root * root * sheet[new, NORM] / 2, kappa)
        worth = worth_of_tip(steps, sheet, new, tip)
        if worth < least:
            break
        tip, gain = new, gain + worth
    return tip, gain


@strict_kernel
def _fit(
    canvas: Canvas,
    rules: Rules,
    goals: Goals,
    box: np.ndarray,
    taps: np.ndarray,
    sheets: np.ndarray,
    begin: int,
    end: int,
    sign: float,
) -> tuple[int, int, float]:
    """Improve the measured, unpainted curve on the first sheet. Return its span and energy."""
    sheet, trial, scratch = sheets[0], sheets[1], sheets[2]
    earliest, latest = max(begin - GROWTH, 0), min(end + GROWTH, len(canvas.dual)) - 1
    faintest, damping = goals.curve / 8, 1.0
    tolerance = _tolerance(goals, sheet, begin, end)
    energy = fit_masses(rules, sheet, scratch, begin, end, faintest, tolerance)
    for step in range(goals.steps):
        gain = 0.0
        if rules.turn > 0:
            least = min(goals.tip, max(-energy, faintest) / 10)
            begin, early = _move_tip(
                canvas, rules.steps, taps, sheet, begin, end - 1, earliest, np.int64(-1), sign, least
            )
            last, late = _move_tip(
                canvas, rules.steps, taps, sheet, end - 1, begin, latest, np.int64(1), sign, least
            )
            end, gain = last + 1, early + late
            energy -= gain
            set_steps(rules, sheet, begin, end)
        tolerance = min(_tolerance(goals, sheet, begin, end), max(-energy, faintest) / 10)
        promise = gain + propose(rules, sheet, trial, scratch, begin, end, box, damping)
        if promise < tolerance or (step > 0 and energy - 4 * promise > 0):
            break
        set_steps(rules, trial, begin, end)
        measure(canvas, taps, trial, begin, end, sign, 0.0)
        moved = fit_masses(rules, trial, scratch, begin, end, faintest, tolerance)
        if moved < energy:
            energy, damping = moved, max(damping / 2, 1.0)
            for frame in range(begin, end):
                for column in range(COLUMNS):
                    sheet[frame, column] = trial[frame, column]
        else:
            damping *= 4
    return begin, end, energy


@strict_kernel
def _is_settled(
    rules: Rules, goals: Goals, box: np.ndarray, sheets: np.ndarray, begin: int, end: int, energy: float
) -> bool:
    """Return whether the measured curve on the first sheet has too little to gain from a fit."""
    sheet, trial, scratch = sheets[0], sheets[1], sheets[2]
    tolerance = min(_tolerance(goals, sheet, begin, end), -energy / 10)
    promise = propose(rules, sheet, trial, scratch, begin, end, box, 1.0)
    if promise > tolerance:
        return False
    for frame in range(begin, end):
        for column in range(COLUMNS):
            trial[frame, column] = sheet[frame, column]
    for tip, step in ((begin, begin), (end - 1, end)):
        promise += max(
            rules.steps[step, KAPPA] * sheet[tip, ROOT] * sheet[tip, ROOT] / 2 - 2 * goals.tip, 0.0
        )
    return promise + energy - fit_masses(rules, trial, scratch, begin, end, 0.0, 1e301) < tolerance


@bare_kernel
def refit(
    canvas: Canvas,
    rules: Rules,
    goals: Goals,
    box: np.ndarray,
    taps: np.ndarray,
    sheets: np.ndarray,
    old: Packed,
    painted: bool,
    new: Packed,
    changed: np.ndarray,
) -> None:
    """For each group of curves: take them all out, fit them in turn, and keep that if it is better.

    Args:
        box: (2, 3) the lowest and the highest allowed position.
        sheets: (3, time + 1, COLUMNS) zeros to work in.
        painted: whether the old curves are in the prediction, or else only candidates.
        old: the curves, in consecutive groups of one size.
        new: receives one curve for each old one, empty if it died or its group did not change.
        changed: (group,) receives whether each group was replaced.
    """
    sheet, size = sheets[0], len(old.first) // len(changed)
    for group in range(len(changed)):
        head, tail = group * size, (group + 1) * size
        gain, settled = 0.0, False
        begin, end, sign = 0, 0, 1.0
        for curve in range(tail - 1, head - 1, -1):  # backwards, to leave the head on the sheet
            begin, end, sign = _unpack(old, curve, sheet)
            if not painted:
                obey_limit(rules, sheet, begin, end)
            set_steps(rules, sheet, begin, end)
            measure(canvas, taps, sheet, begin, end, sign, 1.0 if painted else 0.0)
            if painted:
                linear, quadratic = energy_parts(rules.steps, sheet, begin, end)
                gain += linear + quadratic
                settled = tail == head + 1 and _is_settled(rules, goals, box, sheets, begin, end, gain)
                paint(canvas, taps, sheet, begin, begin if settled else end, -sign)
        for curve in range(head, head if settled else tail):
            if curve > head:
                begin, end, sign = _unpack(old, curve, sheet)
                set_steps(rules, sheet, begin, end)
                measure(canvas, taps, sheet, begin, end, sign, 0.0)
            begin, end, energy = _fit(canvas, rules, goals, box, taps, sheets, begin, end, sign)
            if not energy < (0.0 if painted and curve == head else -goals.curve):
                end, energy = begin, 0.0
            paint(canvas, taps, sheet, begin, end, sign)
            _pack(new, curve, sheet, begin, end, sign)
            gain -= energy
        changed[group] = gain > 0 and not settled
        if changed[group]:
            continue
        for curve in range(head, head if settled else tail):
            begin, end, sign = _unpack(new, curve, sheet)
            paint(canvas, taps, sheet, begin, end, -sign)
            begin, end, sign = _unpack(old, curve, sheet)
            paint(canvas, taps, sheet, begin, end if painted else begin, sign)
        for curve in range(head, tail):
            new.offsets[curve + 1] = new.offsets[curve]
