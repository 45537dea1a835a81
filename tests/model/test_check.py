"""`dpfw.check` passes right classes, and names the fault in wrong ones."""

import numpy as np
import pytest
from own_parts import Bell, BoundedSensors, Drift, Sensors, Soft

import dpfw
from dpfw.model.fidelities import Huber, Poisson, Quadratic
from dpfw.model.operators.airy import AirySpot
from dpfw.model.operators.fourier import Fourier
from dpfw.model.operators.gaussian import GaussianSpot
from dpfw.model.penalties import BenamouBrenier, WassersteinFisherRao

RNG = np.random.default_rng(0)
PLANE = RNG.uniform(-1, 2, (5, 2))
COMPLEX = RNG.normal(size=(3, 5)) + 1j * RNG.normal(size=(3, 5))
COUNTS = RNG.poisson(2, (3, 4, 5))
PIXELS = {"bounds": [(0, 512)] * 3, "time": [0, 1, 2, 5]}

RIGHT = [
    (Sensors(), {}),
    (Sensors(width=0.002), {}),
    (BoundedSensors(PLANE), {"measurements": np.ones((100, 5))}),
    (Fourier(RNG.uniform(-40, 40, (3, 5, 3)), 0.1), {"measurements": COMPLEX}),
    (Fourier(RNG.uniform(-3, 3, (1, 1))), {}),
    (GaussianSpot((4, 5), 1.0), {"measurements": COUNTS}),
    (AirySpot((30,), 1.5), {}),
    (Soft(), {}),
    (Soft(), {"measurements": np.where(COMPLEX.real > 1, np.nan, COMPLEX)}),
    (Quadratic(RNG.random((3, 5))), {"measurements": 1e9 * COMPLEX}),
    (Huber(1e-6, 0.3), {"measurements": COMPLEX}),
    (Poisson(1.0, 0.1), {"measurements": COUNTS}),
    (Drift(), {}),
    (Bell(), {}),
    (Bell(1e-3, 1e3, 3.0), PIXELS),
    (BenamouBrenier(0.1, 0.1), {"bounds": [(0, 1e-6)]}),
    (WassersteinFisherRao(0.1, 0.1, 0.1), {}),
    (WassersteinFisherRao(3, 0.3, 3), PIXELS),
]


@pytest.mark.parametrize(("part", "context"), RIGHT, ids=[type(part).__name__ for part, _ in RIGHT])
def test_right_classes_pass(part, context):
    assert dpfw.check(part, **context) is None


def spoiled(part, method, change):
    """Return the object with `change(result, *arguments)` applied to one method's results."""
    right = getattr(part, method)
    setattr(part, method, lambda *arguments: change(right(*arguments), *arguments))
    return part


def having(part, **attributes):
    vars(part).update(attributes)
    return part


def in_place(result, *arguments):
    arguments[1][...] *= 2
    return result


def one_part(index, change):
    return lambda parts, *arguments: [
        change(part, *arguments) if at == index else part for at, part in enumerate(parts)
    ]


def at_rest(part, x0, r0, x1, r1, dt):
    length = np.linalg.norm(x1 - x0, axis=-1, keepdims=True)
    return part / length * length


class Cauchy(dpfw.Fidelity):
    def value(self, prediction, data):
        return np.log1p((prediction - data) ** 2).sum()

    def gradient(self, prediction, data):
        return 2 * (prediction - data) / (1 + (prediction - data) ** 2)


class BarePoisson(dpfw.Fidelity):
    def value(self, prediction, data):
        return np.sum(prediction - data + data * np.log(data / prediction))

    def gradient(self, prediction, data):
        return 1 - data / prediction


WRONG = {
    "`bounds` must be": having(Sensors(), bounds=(0, 1)),
    "`feature_size` must be": having(Sensors(), feature_size=0),
    r"`response` in frame 0 is shaped \(6, 1\)": spoiled(Sensors(), "response", lambda value, *_: value.T),
    "`response` in frame 1 is shaped": spoiled(Sensors(), "response", lambda value, t, x: value[:, t:]),
    "`response` is float32": spoiled(Sensors(), "response", lambda value, *_: value.astype(np.float32)),
    "`response`.* not finite": spoiled(Sensors(), "response", lambda value, t, x: value / (2 - x)),
    "`response` changes its arguments": spoiled(Sensors(), "response", in_place),
    "depends on the other points": spoiled(Sensors(), "response", lambda value, *_: value / value.max()),
    "`response` raised IndexError": spoiled(Sensors(), "response", lambda value, t, x: value * x[:, 1]),
    r"`gradient`.* shaped \(1, 5, 2\)": spoiled(Sensors(PLANE), "gradient", lambda g, *_: g.swapaxes(1, 2)),
    "axis 0 in frame 0 differs.* 0.1 %": spoiled(Sensors(), "gradient", lambda g, *_: 1.001 * g),
    "axis 1 in frame 0 differs": spoiled(Sensors(PLANE), "gradient", lambda g, *_: g * [[1], [-1]]),
    "in frame 1 differs": spoiled(Sensors(), "gradient", lambda g, t, x: g / (1 + 0.1 * t)),
    "axis 0 in frame 0 differs": spoiled(Fourier(PLANE), "gradient", lambda g, *_: g.conj()),
    "certificate would be false": spoiled(BoundedSensors(), "curvature", lambda bound, *_: 0.8 * bound),
    "`curvature` along": spoiled(
        BoundedSensors(), "curvature", lambda b, t, dual: np.full(1, 5 * dual.sum())
    ),
    "`curvature` is shaped": spoiled(BoundedSensors(), "curvature", lambda bound, *_: bound[0]),
    "`value` is shaped": spoiled(Soft(), "value", lambda value, *_: np.full(2, value)),
    "may not be negative: add": spoiled(Soft(), "value", lambda value, *_: value - 1),
    "`gradient` differs": spoiled(Soft(), "gradient", lambda g, *_: 1.001 * g),
    "`gradient` changes": spoiled(Soft(), "gradient", in_place),
    "not convex": Cauchy(),
    "`value` is not finite": BarePoisson(),
    "`cost` may not be negative": Drift(alpha=-0.1),
    "proportional to the mass": spoiled(Drift(), "cost", lambda cost, x0, r0, *_: cost / r0),
    "`cost` is shaped": spoiled(Bell(), "cost", lambda cost, *_: cost.sum()),
    "`cost` raised": spoiled(Bell(), "cost", lambda cost, x0, r0, x1, r1, dt: cost + 0 * dt[0]),
    "depends on how": spoiled(Bell(), "cost", lambda cost, *_: cost * cost.ndim),
    "whose mass is 0": spoiled(Bell(), "cost", lambda cost, x0, r0, x1, r1, dt: cost + r1**2 * x0[..., 0]),
    "four arrays": spoiled(Bell(), "gradient", lambda parts, *_: parts[::2]),
    "by x0 differs": spoiled(Drift(), "gradient", one_part(0, lambda part, *_: -part)),
    "by r1 differs": spoiled(Bell(kappa=10), "gradient", one_part(3, lambda g, *a: g - 0.1 * a[4] * a[3])),
    "by x1 for a source at rest is not finite": spoiled(Bell(), "gradient", one_part(2, at_rest)),
    "by r0 where a mass is 0": spoiled(Bell(), "gradient", one_part(1, lambda g, x0, r0, *_: g / r0 * r0)),
}


@pytest.mark.parametrize("fault", WRONG)
def test_wrong_classes_are_caught(fault):
    with pytest.raises(dpfw.InputError, match=f"^{type(WRONG[fault]).__name__}: .*{fault}"):
        dpfw.check(WRONG[fault])


def test_the_measurements_reveal_more():
    with pytest.raises(dpfw.InputError, match="`gradient` differs"):
        dpfw.check(spoiled(Soft(), "gradient", lambda g, *_: g.conj()), COMPLEX)
    with pytest.raises(dpfw.InputError, match=r"should be \(1, 5\)"):
        dpfw.check(Sensors(), COMPLEX)
    with pytest.raises(dpfw.InputError, match="in frame 2"):
        dpfw.check(spoiled(Sensors(PLANE), "gradient", lambda g, t, x: g * (t < 2)), COMPLEX)


@pytest.mark.parametrize(
    ("part", "context", "cause"),
    [
        (Sensors, {}, "needs an instance"),
        (Soft(), {"measurements": [1, 2]}, "measurements must be"),
        (Bell(), {"time": [1, 1]}, "time must be"),
        (Bell(), {"bounds": [(1, 0)]}, "`bounds` must be"),
    ],
)
def test_bad_arguments_are_refused(part, context, cause):
    with pytest.raises(dpfw.InputError, match=cause):
        dpfw.check(part, **context)
