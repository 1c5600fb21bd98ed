"""How an integration ended, in the user's names."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, auto

from dynopt_cpp import _core
from dynopt_cpp.errors import ModelError

METHODS = {"Radau": 0, "BDF": 1, "RK45": 2}  # as in cpp/integrate/options.hpp
_HIGHEST_INDEX = {"Radau": 3, "BDF": 2}


class Status(IntEnum):
    """The statuses of cpp/integrate/options.hpp, in the same order."""

    DONE = 0
    EVENT = auto()
    NOT_FINITE = auto()
    SINGULAR = auto()
    STEP_TOO_SMALL = auto()
    NO_START = auto()
    INCONSISTENT = auto()
    CHATTER = auto()
    TOO_MANY_STEPS = auto()


@dataclass(frozen=True)
class Names:
    """Text for a system's variables, equations and switches, by their numbers."""

    variable: Callable[[int], str]
    equation: Callable[[int], str]
    switch: Callable[[int], str]


def check_structure(description: _core.integrate.Description, method: str, names: Names) -> None:
    """Refuse equations that cannot be integrated, or not by this method."""
    equation, variable = description.spare
    if variable >= 0:
        raise ModelError(
            f"the system is singular: no equation determines {names.variable(variable)}, while "
            f"{names.equation(equation)} has no variable left to determine"
        )
    if description.is_explicit:
        return
    index = int(description.index.max())
    suited = " or ".join(name for name, highest in _HIGHEST_INDEX.items() if index <= highest)
    if method == "RK45" and suited:
        raise ModelError(
            "RK45 needs each derivative to have an equation of its own, and no algebraic "
            f"variables; use {suited}"
        )
    if index > _HIGHEST_INDEX.get(method, 0):
        remedy = f"use {suited}" if suited else "differentiate a constraint to bring it down to 3"
        worst = names.variable(int(description.index.argmax()))
        raise ModelError(f"{worst} has index {index}, which {method} cannot integrate; {remedy}")


def explain(outcome: _core.integrate.Outcome, time: float, names: Names) -> str:
    """Why an integration failed at `time`."""
    when = f"at t = {time:.13g}" if abs(time) > 1e6 else f"at t = {time:.6g}"
    status = outcome.status
    if status == Status.CHATTER:
        return (
            f"{names.switch(outcome.variable)} switches back and forth without end {when}, since "
            "each branch drives the solution into the other; smooth it, for example with np.tanh"
        )
    if status == Status.TOO_MANY_STEPS:
        return (
            f"the limit on the number of steps was reached {when}; loosen the tolerances, shorten "
            "the horizon, or use Radau or BDF if the equations are stiff"
        )
    if outcome.equation < 0:
        return f"the step size left the range of floating-point numbers {when}"
    equation = names.equation(outcome.equation)
    if status == Status.NOT_FINITE:
        return f"{equation} is not finite (NaN or infinity) {when}"
    variable = names.variable(outcome.variable)
    if status == Status.SINGULAR:
        return f"the system is singular {when}: {equation} does not determine {variable}"
    if status == Status.NO_START:
        return (
            f"{equation} could not be solved for {variable} {when}, and is still off by "
            f"{abs(outcome.value):.3g}; it may have no solution, or need a better guess"
        )
    if status == Status.INCONSISTENT:
        return (
            f"{variable} is not free {when}: by the constraints it must be "
            f"{round(outcome.value, 14) + 0.0:.9g}"
        )
    return (
        f"the step size became too small {when}: {variable} in {equation} blows up, or the "
        "equations become singular there"
    )
