"""A grade change on a stiff methanol column with 100 states and over 3,700 variables.

The column, in `column_model`, is our own. The size, the five inputs of ten parameters each and
the objective follow Tousain et al. (1998), sections 2 and 6: the most added value over a fixed
time, within limits on the money held up in the plant. The column starts at rest on grade A, and
the purer grade B pays more. What meets neither specification is worth only its feed cost.
"""

from typing import Any

import numpy as np

import dynopt_cpp as dy
from dynopt_cpp.arrays import Floats
from dynopt_cpp.examples import column_model as column
from dynopt_cpp.examples.column_model import ALCOHOLS, Inputs

GRADE_A = Inputs(100.0, 4.0, 68.0, 0.5, 0.5)
GRADE_B = Inputs(100.0, 6.5, 92.0, 0.5, 0.5)
BOUNDS = Inputs((80.0, 115.0), (3.0, 9.0), (55.0, 110.0), (0.4, 0.6), (0.4, 0.6))
CONTROL_HORIZON, HORIZON = 2.25, 5.0
FEED_PRICES = [12.0, 30.0, 55.0, 65.0, 80.0]  # for each kmol of each alcohol
HEAT_PRICE = 0.008
PREMIUMS = (4.0, 8.0)  # for each kmol of grade A and of grade B
HOLDUP_LIMITS = (0.93, 1.07)  # as shares of the money held up at the start
MOVE_PRICE = 10.0  # for each hour that an input spends a whole range away from grade B's value


def build(stages: int = 20) -> dy.Problem:
    """The problem on a column of at least 4 stages, each with 5 states and some 180 algebraics."""
    profile = dy.PiecewiseLinear(np.linspace(0, CONTROL_HORIZON, 10).tolist())
    problem: dy.Problem = build_with(dy, stages, profile)
    return problem


def build_with(library: Any, stages: int, profile: Any) -> Any:
    """The problem in any library with our interface for scalars, with the inputs' profile given."""
    if stages < 4:
        raise dy.ModelError(f"stages must be at least 4, not {stages}")
    start = column.steady_state(stages, GRADE_A)
    target = column.steady_state(stages, GRADE_B, start)
    p = library.Problem(tf=HORIZON)
    inputs = Inputs(
        *(
            p.control(name, bounds=bounds, guess=_ramp(a, b), profile=profile)
            for name, bounds, a, b in zip(Inputs._fields, BOUNDS, GRADE_A, GRADE_B, strict=True)
        )
    )
    holdups = [
        [p.state(f"n_{a.name}_{j}", initial=n) for a, n in zip(ALCOHOLS, row, strict=True)]
        for j, row in enumerate(start[:, :-1].tolist())
    ]
    temperatures = [
        p.algebraic(f"T_{j}", bounds=(300, 450), guess=t)
        for j, t in enumerate(start[:, -1].tolist())
    ]

    at_rest: dict[str, float] = {}
    _evaluate(at_rest.setdefault, start[:, :-1].tolist(), start[:, -1].tolist(), GRADE_A)

    def define(name: str, value: Any) -> Any:
        variable = p.algebraic(name, guess=float(at_rest[name]))
        p.equation(variable == value)
        return variable

    trays, flows, money = _evaluate(define, holdups, temperatures, inputs)
    for tray, states, rates in zip(trays, holdups, flows.rates, strict=True):
        p.equation(sum(tray.y) == 1)
        for state, rate in zip(states, rates, strict=True):
            p.equation(library.der(state) == rate)
    p.subject_to(money >= HOLDUP_LIMITS[0] * at_rest["money"])
    p.subject_to(money <= HOLDUP_LIMITS[1] * at_rest["money"])
    profit = _cash_flow(trays, flows, inputs, (_impurity(start), _impurity(target)))
    p.maximize(library.integral(profit) + library.final(money) - at_rest["money"])
    return p


def _ramp(first: float, last: float) -> Any:
    return lambda t: np.interp(t, [0, CONTROL_HORIZON], [first, last])


def _value(amounts: Any) -> Any:
    return sum(price * amount for price, amount in zip(FEED_PRICES, amounts, strict=True))


def _impurity(steady: Floats) -> float:
    return float(1 - steady[0, 0] / steady[0, :-1].sum())


def _evaluate(
    define: column.Define, holdups: Any, temperatures: Any, inputs: Inputs
) -> tuple[list[column.Stage], column.Flows, Any]:
    """The stages, the flows and the money held up."""
    stages = [
        column.stage(column.on_stage(define, j), amounts, temperature, column.pressure(j))
        for j, (amounts, temperature) in enumerate(zip(holdups, temperatures, strict=True))
    ]
    money = [define(f"money_{j}", _value(amounts)) for j, amounts in enumerate(holdups)]
    return stages, column.flows(define, stages, inputs), define("money", sum(money))


def _cash_flow(
    stages: list[column.Stage], flows: column.Flows, inputs: Inputs, grades: tuple[float, float]
) -> Any:
    """Revenues less costs for each hour. `grades` holds the impurity at the middle of each."""
    impurity, width = 1 - stages[0].x[0], (grades[0] - grades[1]) / 5
    premium = sum(
        price / (1 + ((impurity - grade) / width) ** 4)
        for price, grade in zip(PREMIUMS, grades, strict=True)
    )
    revenue = flows.distillate * (_value(stages[0].x) + premium)
    revenue = revenue + flows.bottoms * _value(stages[-1].x)
    cost = inputs.feed * (
        _value(a.feed_fraction for a in ALCOHOLS) + HEAT_PRICE * inputs.heat_ratio
    )
    moves = sum(
        ((u - final) / (high - low)) ** 2
        for u, final, (low, high) in zip(inputs, GRADE_B, BOUNDS, strict=True)
    )
    return revenue - cost - MOVE_PRICE * moves
