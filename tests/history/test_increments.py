"""Memory under a derivative on a grid that is graded again, with steps of 60 units in the last
place. The truths are the kernels' primitives in mpmath, and the creep of a standard linear solid.
"""

import mpmath as mp
import numpy as np
import pytest
from history.test_fast import intervals
from small_problems import Scalar

import evodg
from evodg.history.direct import DirectHistory
from evodg.history.fast import FastHistory
from evodg.kernels import Convolution, Kernel, Prony

Q = 2
TIMES = np.concatenate([np.linspace(0, 10, 41), 10 + np.geomspace(1e-13, 1, 30)])
# The kernel, and the integral of r^k times it.
SHAPES = {
    "solid": (
        lambda r: 1 + np.exp(-r),
        lambda k, r: r ** (k + 1) / (k + 1) + 1 - (1 + k * r) * mp.exp(-r),
    ),
    "power": (lambda r: r**-0.25, lambda k, r: r ** (k + 0.75) / (k + 0.75)),
    "logarithm": (
        lambda r: -np.log(r / 32),
        lambda k, r: r ** (k + 1) / (k + 1) * (mp.mpf(1) / (k + 1) - mp.log(r / 32)) if r else 0,
    ),
    "cut-off": (
        lambda r: 1.0 + (r < 3.3),
        lambda k, r: (r ** (k + 1) + min(r, mp.mpf(3.3)) ** (k + 1)) / (k + 1),
    ),
}


def errors(history, primitive):
    """The largest error of an increment for U = 1 + t, and the largest that was admitted. Both
    are against the slab's own memory."""

    def past(t, a):
        lags = [(primitive(k, t) - primitive(k, t - a)) for k in (0, 1)]
        return (1 + t) * lags[0] - lags[1]

    worst = admitted = 0.0
    for interval in intervals(TIMES, Q):
        change, rounding = history.increment(interval)
        with mp.workdps(60):
            a = mp.mpf(interval.start)
            truth = [float(past(a + offset, a) - past(a, a)) for offset in interval.offsets]
            own = float(primitive(0, mp.mpf(interval.length)))
        worst = max(worst, np.abs(change[0, :, 0] - truth).max() / own / (1 + interval.end))
        admitted = max(admitted, rounding[0] / own)
        history.accept(interval, 1 + interval.times[:, None])
    return worst, admitted


def histories(kernel):
    return DirectHistory([kernel], Q, 1, 11.0), FastHistory([kernel], Q, 1, (0.0, 11.0), 1e-13)


@pytest.mark.parametrize("name", SHAPES)
def test_convolutions_keep_their_digits(name):
    f, primitive = SHAPES[name]
    for history in histories(Convolution(f)):
        assert max(errors(history, primitive)) < 1e-11


@pytest.mark.parametrize("name", SHAPES)
def test_other_kernels_keep_their_digits_or_admit_the_loss(name):
    f, primitive = SHAPES[name]
    for history in histories(Kernel(lambda t, s: f(t - s))):
        worst, admitted = errors(history, primitive)
        assert worst <= 10 * admitted
        assert worst < (1e-3 if name == "logarithm" else 1e-9)
        assert admitted < 1e-8 or name in ("power", "logarithm")


def recovery(kernel, history="direct", **terms):
    ode = Scalar()
    problem = evodg.Problem(
        memory=evodg.Memory(kernel, ode.mass(), "riemann-liouville"),
        F=ode.switch(10, 1, 0),
        time=ode.time,
        **{name: ode.mass(factor) for name, factor in terms.items()},
    )
    return np.array([s.stages[-1, 0] for s in evodg.march(problem, TIMES, q=3, history=history)])


@pytest.mark.parametrize("history", ["direct", "fast"])
@pytest.mark.parametrize("kernel", [Prony([1], [1], 1), Kernel(lambda t, s: 1 + np.exp(s - t))])
def test_recovery_after_unloading(kernel, history, caplog):
    t = TIMES[41:-10]
    truth = (np.exp(5 - t / 2) - np.exp(-t / 2)) / 2
    np.testing.assert_allclose(recovery(kernel, history)[40:-10], truth, rtol=0, atol=1e-7)
    assert not caplog.records


def test_lost_digits_are_reported_once_and_only_where_they_count(caplog):
    kernel = Kernel(lambda t, s: -np.log((t - s) / 32))
    exact = Convolution(SHAPES["logarithm"][0])
    np.testing.assert_allclose(recovery(kernel, M0=1), recovery(exact, M0=1), rtol=0, atol=1e-10)
    assert not caplog.records
    assert np.abs(recovery(kernel) - recovery(exact)).max() > 1e-7
    assert ["memory[0] loses digits" in message for message in caplog.messages] == [True]
