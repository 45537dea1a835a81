"""Every part of the general framework, with every method, against an independent convex solver.

On fixed points in each frame the problem is a small conic program over the mass that leaves and
arrives along each edge. The points are a grid plus those that dpfw found, so the program's optimum
equals dpfw's energy only if that is both true and not beaten by any curves through the grid.
"""

from dataclasses import dataclass, field
from functools import cache
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from own_parts import Bell, BoundedSensors, Drift, Sensors, Soft
from scipy.special import erf

import dpfw
from dpfw.model.operators.airy import AirySpot

pytestmark = pytest.mark.slow

TIME = np.array([2.0, 2.3, 3.0])
BB = {"kind": "bb", "alpha": 0.1, "beta": 0.1}
WFR = {"kind": "wfr", "alpha": 0.1, "beta": 0.1, "delta": 0.2}
SPOT_BB = {"kind": "bb", "alpha": 0.03, "beta": 0.01}
SPOT_WFR = {"kind": "wfr", "alpha": 0.03, "beta": 0.01, "delta": 2.0}
PIXELS, SIGMA, BACKGROUND = 14, 1.2, 2.0
SOLVERS = {
    "auto": {},
    "random": {"max_iterations": 16, "mass_levels": 3},
    "uniform": {"mass_levels": 4},
}


@dataclass(frozen=True)
class Case:
    penalty: dict
    operator: object = "fourier"
    fidelity: object = field(default_factory=lambda: {"kind": "quadratic", "weight": 0.2})
    dim: int = 1
    untidy: bool = False  # with weights and missing samples


HUBER = {"kind": "huber", "threshold": 0.2, "weight": 0.2}
POISSON = {"kind": "poisson", "background": BACKGROUND, "weight": 1.0}
CASES = {
    "bb": Case(BB),
    "wfr": Case(WFR),
    "2-D": Case(WFR, dim=2),
    "3-D": Case(BB, dim=3),
    "weights and missing samples": Case(WFR, untidy=True),
    "huber": Case(BB, fidelity=HUBER),
    "signed bb": Case(BB | {"signed": True}),
    "signed wfr": Case(WFR | {"signed": True}),
    "slow bb": Case(BB | {"max_speed": 0.08}),
    "slow wfr": Case(WFR | {"max_speed": 0.08}),
    "phi bb": Case(BB | {"phi": 1.0}),
    "phi wfr, signed": Case(WFR | {"phi": 1.0, "signed": True}),
    "phi where the loss is linear": Case(
        SPOT_BB | {"phi": 0.1, "alpha": 0.001}, "gaussian", HUBER | {"threshold": 0.05}
    ),
    "gaussian": Case(SPOT_WFR, "gaussian"),
    "airy": Case(SPOT_BB, "airy"),
    "poisson": Case(SPOT_WFR, "gaussian", POISSON),
    "own operator": Case(WFR, Sensors()),
    "own fidelity": Case(BB, fidelity=Soft()),
    "own fidelity on a movie": Case(SPOT_WFR, "gaussian", Soft()),
    "own balanced cost": Case({"kind": Drift()}),
    "own cost, slow": Case({"kind": Drift(), "max_speed": 0.08}),
    "own cost on a movie": Case({"kind": Bell(0.03, 0.1, 3.0)}, "gaussian"),
    "all three own, signed, phi": Case({"kind": Bell(), "signed": True, "phi": 1.0}, Sensors(), Soft()),
}


@cache
def frequencies(dim):
    return np.random.default_rng(dim).uniform(-2, 2, (len(TIME), 6 * dim, dim))


def bounds(case):
    if isinstance(case.operator, dpfw.Operator):
        return case.operator.bounds[0]
    return (0.0, 1.0) if case.operator == "fourier" else (-0.5, PIXELS - 0.5)


def response(case, frame, points):
    if case.operator == "fourier":
        return np.exp(-2j * np.pi * points @ frequencies(case.dim)[frame].T)
    if case.operator == "gaussian":
        return np.diff(erf((np.arange(PIXELS + 1) - 0.5 - points) / (np.sqrt(2) * SIGMA))) / 2
    operator = AirySpot([PIXELS], SIGMA) if case.operator == "airy" else case.operator
    return operator.response(frame, points)


def arguments(case):
    """Return those of `dpfw.reconstruct` for two noisy sources, one negative where that is allowed."""
    rng, (lower, upper), movie = np.random.default_rng(0), bounds(case), case.operator in ("gaussian", "airy")
    masses = np.array([1.0, -0.8 if case.penalty.get("signed") else 0.8]) * (30 if movie else 1)
    paths = np.array([0.25, 0.75])[:, None] + (TIME - TIME[0])[:, None, None] * np.array([[0.15], [-0.1]])
    paths = lower + (upper - lower) * paths.repeat(case.dim, axis=2)
    data = np.array([masses @ response(case, frame, points) for frame, points in enumerate(paths)])
    data = data + 0.05 * rng.normal(size=data.shape)
    given = {"time": TIME, "operator": case.operator, "fidelity": case.fidelity, "penalty": case.penalty}
    if case.fidelity == POISSON:
        data = rng.poisson(np.abs(data) + BACKGROUND).astype(float)
    if case.untidy:
        data[1, ::2] = np.nan
        given["weights"] = rng.uniform(0.2, 3, data.shape)
    if case.operator == "fourier":
        given["frequencies"] = frequencies(case.dim)
    if movie:
        given |= {"operator": {"kind": case.operator, "sigma": SIGMA}, "movie": {"background": "none"}}
        if isinstance(case.fidelity, Soft):  # a weight keeps the movie in counts
            given["fidelity"] = {"kind": case.fidelity, "weight": 1.0}
    return given | {"measurements": data}


def edge_prices(penalty, x0, x1, dt):
    """Return (own, shared): an edge that h0 leaves and h1 reaches costs own (h0 + h1) − shared √(h0 h1)."""
    kind, distance = penalty["kind"], np.linalg.norm(x1 - x0, axis=-1)
    if kind == "bb":
        return (penalty["alpha"] * dt + penalty["beta"] * distance**2 / (2 * dt)) / 2, None
    if isinstance(kind, Drift):
        return kind.cost(x0, 1.0, x1, 1.0, np.array(dt)) / 2, None
    if isinstance(kind, Bell):
        return kind.alpha * dt / 2 + kind.kappa / dt, 2 * kind.kappa / dt * kind.overlap(x0, x1)
    kappa, angle = 2 * penalty["beta"] * penalty["delta"] ** 2 / dt, distance / (2 * penalty["delta"])
    return penalty["alpha"] * dt / 2 + kappa, 2 * kappa * np.cos(np.minimum(angle, np.pi / 2))


def transport(penalty, points, masses):
    """Return the cost of carrying one sign's masses through the frames, and its constraints."""
    cost, constraints = 0, []
    for step, dt in enumerate(np.diff(TIME)):
        x0, x1 = points[step][:, None], points[step + 1][None]
        slow = np.linalg.norm(x1 - x0, axis=-1) <= penalty.get("max_speed", np.inf) * dt * (1 + 1e-9)
        source, target = np.nonzero(slow)
        own, shared = edge_prices(penalty, points[step][source], points[step + 1][target], dt)
        out_of, into = np.eye(len(slow))[:, source], np.eye(len(slow.T))[:, target]
        if shared is None:
            flow = cp.Variable(len(source), nonneg=True)
            cost += 2 * own @ flow
            constraints += [out_of @ flow == masses[step], into @ flow == masses[step + 1]]
        else:  # what no edge carries dies or is born in place
            leaves, arrives, mean = (cp.Variable(len(source)) for _ in range(3))
            cost += own * (cp.sum(masses[step]) + cp.sum(masses[step + 1])) - shared @ mean
            constraints += [out_of @ leaves <= masses[step], into @ arrives <= masses[step + 1]]
            constraints += [cp.SOC(leaves + arrives, cp.vstack([2 * mean, leaves - arrives]))]
    return cost, constraints


def misfit(fidelity, prediction, data, weights):
    if fidelity == POISSON:
        return cp.sum(cp.kl_div(data, prediction + BACKGROUND))
    size = cp.abs(prediction - data)
    if isinstance(fidelity, Soft):
        return cp.sum(cp.norm(cp.vstack([size, np.ones(len(data))]), axis=0) - 1)
    loss = cp.huber(size, fidelity["threshold"]) if fidelity["kind"] == "huber" else cp.square(size)
    return fidelity["weight"] * weights @ loss / 2


def convex_optimum(case, given, result):
    axis = np.linspace(*bounds(case), {1: 21, 2: 5, 3: 3}[case.dim])
    grid = np.array(list(product(axis, repeat=case.dim)))
    points = [np.vstack([grid, found[~np.isnan(found[:, 0])]]) for found in result.positions.swapaxes(0, 1)]
    signs = (1, -1) if case.penalty.get("signed") else (1,)
    masses = {sign: [cp.Variable(len(here), nonneg=True) for here in points] for sign in signs}
    energy, constraints = 0, []
    for sign in signs:
        cost, rules = transport(case.penalty, points, masses[sign])
        energy, constraints = energy + cost, constraints + rules
    for frame, data in enumerate(given["measurements"]):
        present, net = ~np.isnan(data), sum(sign * masses[sign][frame] for sign in signs)
        weights = given["weights"][frame] if case.untidy else np.ones(len(data))
        prediction = response(case, frame, points[frame]).T[present] @ net
        energy += misfit(case.fidelity, prediction, data[present], weights[present])
    if "phi" in case.penalty:
        dwell = np.convolve(np.diff(TIME), [0.5, 0.5]) / np.ptp(TIME)
        mean = sum(dwell[frame] * cp.sum(mass) for sign in signs for frame, mass in enumerate(masses[sign]))
        constraints.append(mean <= 1 / case.penalty["phi"])
    return cp.Problem(cp.Minimize(energy), constraints).solve(solver=cp.CLARABEL)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("name", CASES)
def test_the_energy_is_the_convex_optimum(name, method):
    case, solver = CASES[name], SOLVERS[method] | {"method": method}
    if method == "uniform":
        solver["resolution"] = 128 if case.dim == 1 else 16
    given = arguments(case)
    result = dpfw.reconstruct(**given, solver=solver)
    optimum = convex_optimum(case, given, result)
    assert optimum * (1 - 1e-5) <= result.energy <= optimum * (1 + 1e-4)
    assert (np.diff(result.history.energy) <= 0).all()
    assert result.stop_reason == ("max_iterations" if method == "random" else "converged")
    if "phi" in case.penalty:
        mass = np.trapezoid(np.abs(result.masses).sum(axis=0), TIME) / np.ptp(TIME)
        assert mass * case.penalty["phi"] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("method", SOLVERS)
def test_a_slack_mass_bound_changes_nothing(method):
    solver = {"method": method, "resolution": 16} | ({"max_iterations": 50} if method == "random" else {})
    free, bounded = (
        dpfw.reconstruct(**arguments(Case(penalty)), solver=solver) for penalty in (BB, BB | {"phi": 0.01})
    )
    assert bounded.energy == pytest.approx(free.energy, rel=1e-12)
    assert bounded.stop_reason == free.stop_reason
    assert len(bounded.history.energy) == len(free.history.energy)


def test_a_run_that_starts_at_the_bound_keeps_its_price():
    given = arguments(CASES["phi bb"])
    first = dpfw.reconstruct(**given)
    again = dpfw.reconstruct(**given, start=first)
    assert again.energy == pytest.approx(first.energy, rel=1e-7)
    assert len(again.history.energy) < len(first.history.energy)


def test_only_an_operator_that_bounds_its_curvature_has_a_certificate():
    with_bound, without, own_cost = (
        dpfw.evaluate(dpfw.reconstruct(**arguments(Case(penalty, operator))))
        for penalty, operator in (
            (BB, BoundedSensors()),
            (BB, Sensors()),
            ({"kind": Drift()}, BoundedSensors()),
        )
    )
    assert 0 <= with_bound["relative_gap"] < 1e-3
    assert without["lower_bound"] is None
    assert "curvature" in without["no_bound_reason"]
    assert own_cost["lower_bound"] is None
