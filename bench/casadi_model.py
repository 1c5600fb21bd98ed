"""Records a problem on CasADi symbols, through the scalar part of dynopt_cpp's interface.

Pass this module where a problem's function takes `dy`. It checks nothing.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # on NumPy functions
_current = []  # the problem being stated, which `der`, `at` and `integral` belong to


class Free(NamedTuple):
    guess: float
    bounds: tuple = (0.0, None)


class PiecewiseConstant(NamedTuple):
    grid: int | None = None


@dataclass
class Variable:
    symbol: ca.SX
    low: float
    high: float
    guess: object
    ends: tuple = (None, None)
    profile: object = None

    def first_guess(self, shares, duration):
        """The user's guess, else a line between the end values, else the middle of the bounds."""
        guess, known = self.guess, [end for end in self.ends if end is not None]
        if callable(guess):
            return np.vectorize(guess)(shares * duration)
        if guess is None and known:
            guess = (known[0], known[-1])
        elif guess is None:
            middle = self.low / 2 + self.high / 2 if np.isfinite([self.low, self.high]).all() else 0
            guess = np.clip(middle, self.low, self.high)
        return np.interp(shares, [0, 1], np.broadcast_to(guess, 2))


def column(symbols):
    return ca.vertcat(ca.SX(0, 1), *symbols)


class Problem:
    def __init__(self, tf):
        _current[:] = [self]
        self.states, self.algebraics, self.controls, self.parameters = [], [], [], []
        self.rates, self.residuals, self.conditions = {}, [], []
        self.limits = []
        self.samples, self.integrals = [], []  # symbols, with their expressions and shares
        self.t = ca.SX.sym("t")
        self.duration = tf.guess if isinstance(tf, Free) else tf
        self.tf = self.parameter("tf", tf.bounds, tf.guess) if isinstance(tf, Free) else tf

    def _declare(self, group, name, bounds, guess, **more):
        low, high = bounds or (None, None)
        limits = (-np.inf if low is None else low, np.inf if high is None else high)
        group.append(Variable(ca.SX.sym(name), *limits, guess, **more))
        return group[-1].symbol

    def state(self, name, initial=None, final=None, bounds=None, guess=None):
        self.rates[name] = ca.SX.sym(f"{name}'")
        return self._declare(self.states, name, bounds, guess, ends=(initial, final))

    def algebraic(self, name, bounds=None, guess=None):
        return self._declare(self.algebraics, name, bounds, guess)

    def control(self, name, bounds=None, guess=None, profile=None):
        return self._declare(self.controls, name, bounds, guess, profile=profile)

    def parameter(self, name, bounds=None, guess=None):
        return self._declare(self.parameters, name, bounds, guess)

    def equation(self, relation):
        self.residuals.append(relation.dep(0) - relation.dep(1))

    def subject_to(self, relation):
        low = 0.0 if relation.is_op(ca.OP_EQ) else -np.inf
        difference = relation.dep(0) - relation.dep(1)
        varies = ca.depends_on(difference, ca.vertcat(*self.symbols()[:3]))
        (self.limits if varies else self.conditions).append((difference, low))

    def minimize(self, e):
        self.sign, self.cost = 1, e

    def maximize(self, e):
        self.sign, self.cost = -1, -e

    def symbols(self):
        """The states, algebraic variables, controls, parameters and time."""
        groups = (self.states, self.algebraics, self.controls, self.parameters)
        return [*(column(v.symbol for v in group) for group in groups), self.t]

    def dynamics(self):
        """The residuals and path constraints, and the integrands, from the rates and then `symbols`."""
        outputs = [
            column([*self.residuals, *(e for e, _ in self.limits)]),
            column(e for _, e in self.integrals),
        ]
        return ca.Function(
            "dae", [column(self.rates.values()), *self.symbols()], outputs, {"cse": True}
        )

    def totals(self):
        """The cost and the conditions, from the parameters, the point values and the integrals."""
        inputs = [
            self.symbols()[3],
            *(column(s[0] for s in group) for group in (self.samples, self.integrals)),
        ]
        return ca.Function("totals", inputs, [self.cost, column(e for e, _ in self.conditions)])


def der(x):
    return _current[0].rates[x.name()]


def at(e, t):
    _current[0].samples.append((ca.SX.sym("sample"), e, t / _current[0].duration))
    return _current[0].samples[-1][0]


def final(e):
    return at(e, _current[0].duration)


def integral(e):
    _current[0].integrals.append((ca.SX.sym("integral"), e))
    return _current[0].integrals[-1][0]
