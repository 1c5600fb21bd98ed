"""The batch reactor of Biegler (1983)."""

from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

import dynopt_cpp as dy
from dynopt_cpp.examples import batch_reactor
from dynopt_cpp.papers.tables import Row, Table, checked

TITLE = "Biegler (1983): successive quadratic programming and orthogonal collocation"
_POINTS = (leggauss(5)[0] + 1) / 2
_CLIPPED_CONTROLS = [0.78692, 0.97820, 1.04957, 2.30851, 4.99738]  # as printed


def _global_collocation() -> Table:
    printed = "0.66667", "0.59438", "0.59308", "0.57858", "0.57661"
    references = "0.666666667", "0.594381650", "0.582059134", "0.578581106", "0.576607869"
    rows = []
    for points, figures in enumerate(zip(printed, references, strict=True), 1):
        method = dy.Collocation(elements=1, points=points, scheme="legendre")
        for guess in (1, 5):
            solution = batch_reactor.build(guess).solve(method, dy.SQP())
            rows.append(Row(f"n = {points}, from u = {guess}", *figures, checked(solution)))
    note = """The yield on one element with n Legendre points, by `dy.SQP`. The printed figure for
    n = 3 cannot be reproduced, and looks like a misprint. All of these exceed the true optimum,
    0.573545, because one polynomial is too coarse."""
    return Table("Batch reactor: global collocation", note, rows)


def _other_forms() -> Table:
    optimum, feedback = batch_reactor.build().solve(), _feedback().solve()
    rows = [
        Row("Optimum, from u = 1", "0.57349", "0.573545", checked(optimum)),
        Row("Optimum, from u = 5", "0.57322", "0.573545", checked(batch_reactor.build(5).solve())),
        Row("Clipped, the printed controls", "0.57275", "0.5727495", _clipped(_CLIPPED_CONTROLS)),
        Row("Clipped, the smooth maximum", "0.57263", "0.5734382", _clipped(None, 0.0, 0.98)),
        Row("Clipped, the maximum on the kink", "", "0.5738924", _clipped(None, 0.99)),
        Row("Feedback", "0.56910", "0.569101", checked(feedback)),
    ]
    controls = (
        (
            "Optimum",
            optimum,
            "0.76702 0.87847 1.15798 1.85941 5.0",
            "0.767 0.880 1.153 1.854 5.000",
        ),
        (
            "Feedback",
            feedback,
            "0.83969 0.77699 1.11780 2.27606 3.34930",
            "0.847 0.778 1.116 2.276 3.357",
        ),
    )
    for name, solution, printed, references in controls:
        for t, *figures in zip(_POINTS, printed.split(), references.split(), strict=True):
            value = checked(solution, solution("u", t))
            rows.append(Row(f"{name}, u({t:.4f})", figures[0], figures[1], value, 2e-3))
    note = """The paper's control vector iteration stops short of the optimum, which has a closed
    form. "Clipped" holds u at 5 from where the polynomial of n = 5 crosses it. The paper's controls
    give one of its two yields, but they are not optimal; the second of our maxima is where
    the crossing reaches t = 1. "Feedback" makes u a quadratic in the concentration of A.
    The optimum is flat, so the controls agree less closely than the yields."""
    return Table("Batch reactor: the optimum, clipping and feedback", note, rows)


def _feedback() -> dy.Problem:
    p = dy.Problem(tf=1.0)
    a, b = p.state("a", initial=1.0), p.state("b", initial=0.0)
    u, gains = p.algebraic("u", bounds=(0, 5)), p.parameter("gains", 3, guess=[1.0, 0.0, 0.0])
    p.equation(u == gains[0] + gains[1] * a + gains[2] * a**2)
    p.equation(dy.der(a) == -(u + u**2 / 2) * a)
    p.equation(dy.der(b) == u * a)
    p.maximize(dy.final(b))
    return p


def _clipped(controls: list[float] | None, earliest: float = 0.0, latest: float = 1.0) -> float:
    """The yield with these controls at the points, or with the best that cross 5 in that span.

    The polynomials are read at an unknown time, so the collocation equations are stated in full.
    """
    p = dy.Problem(tf=1.0)
    if controls is None:
        u = p.parameter("u", 5, bounds=(0, 5), guess=_CLIPPED_CONTROLS)
    else:
        u = p.constant("u", controls)
    crossing = p.parameter("crossing", bounds=(max(earliest, _POINTS[-1]), latest))
    a_terms, b_terms = p.parameter("a", 5, guess=0.0), p.parameter("b", 5, guess=0.0)
    powers = np.vander(_POINTS, 6, increasing=True)
    slopes = powers[:, :5] * np.arange(1, 6)
    a = 1 + powers[:, 1:] @ a_terms
    p.subject_to(slopes @ a_terms == -(u + u**2 / 2) * a)
    p.subject_to(slopes @ b_terms == u * a)

    def at_crossing(terms: Any, lowest: int) -> Any:
        return sum(terms[k] * crossing ** (k + lowest) for k in range(5))

    p.subject_to(at_crossing(np.linalg.inv(powers[:, :5]) @ u, 0) == 5)
    converted = 5 / 17.5 * (1 - np.exp(-17.5 * (1 - crossing)))
    p.maximize(at_crossing(b_terms, 1) + converted * (1 + at_crossing(a_terms, 1)))
    return checked(p.solve(dy.Collocation(elements=1), dy.SQP()))


TABLES = (_global_collocation, _other_forms)
