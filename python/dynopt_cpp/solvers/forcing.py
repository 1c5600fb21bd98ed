"""Forcing terms: the share of the residual that the next linear solve may leave."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dynopt_cpp.errors import ModelError

FIRST_TERM, LARGEST_TERM = 0.5, 0.9
_GOLDEN = (1 + 5**0.5) / 2


class LastStep(NamedTuple):
    """What a step did. All but `term` are 2-norms."""

    term: float  # its forcing term, after backtracking
    before: float  # of the residual F
    predicted: float  # of F + J s
    surprise: float  # of the new residual minus F + J s


# From the number of steps taken, the norm of the residual, and the last step.
Rule = Callable[[int, float, LastStep | None], float]


def _safeguarded(term: float, floor: float) -> float:
    """One lucky step must not make the term plunge."""
    return max(term, floor) if floor > 0.1 else term


def _dembo_steihaug(steps: int, norm: float, _last: LastStep | None) -> float:
    """Dembo and Steihaug, Math. Program. 26, 1983."""
    return min(1 / (steps + 2), norm)


def _eisenstat_walker_1(_steps: int, _norm: float, last: LastStep | None) -> float:
    """Eisenstat and Walker, SIAM J. Sci. Comput. 17, 1996: how far the linear model missed."""
    if last is None:
        return FIRST_TERM
    return _safeguarded(last.surprise / last.before, last.term**_GOLDEN)


def _eisenstat_walker_2(_steps: int, norm: float, last: LastStep | None) -> float:
    """The same paper: how fast the residual falls. The constants are Drąg and Styczeń's."""
    if last is None:
        return FIRST_TERM
    return _safeguarded(0.5 * (norm / last.before) ** 1.5, 0.5 * last.term**1.5)


def _an_mo_liu(_steps: int, norm: float, last: LastStep | None) -> float:
    """An, Mo and Liu, J. Comput. Appl. Math. 200, 2007: the actual over the predicted reduction."""
    if last is None:
        return FIRST_TERM
    actual, predicted = last.before - norm, last.before - last.predicted
    if actual < 0.25 * predicted:
        return 1 - 2 * 0.25
    if actual < 0.6 * predicted:
        return last.term
    return (0.8 if actual < 0.8 * predicted else 0.5) * last.term


_RULES: dict[str, Rule] = {
    "dembo-steihaug": _dembo_steihaug,
    "eisenstat-walker-1": _eisenstat_walker_1,
    "eisenstat-walker-2": _eisenstat_walker_2,
    "an-mo-liu": _an_mo_liu,
}


def forcing_rule(name: Any) -> Rule:
    """The rule of that name."""
    if not isinstance(name, str) or name not in _RULES:
        raise ModelError(f"forcing must be one of {', '.join(map(repr, _RULES))}, not {name!r}")
    return _RULES[name]
