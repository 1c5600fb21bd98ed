"""The five examples of Tanartkit and Biegler (1994), by their reduced-Hessian SQP method."""

from typing import Any, Literal

import numpy as np

import dynopt_cpp as dy
from dynopt_cpp.examples import bock, car, polystyrene, van_der_pol, zeolite
from dynopt_cpp.papers.tables import Row, Table, checked

TITLE = "Tanartkit and Biegler (1994): boundary value approach for dynamic optimization"


def _solve(problem: dy.Problem, points: int, elements: int, **options: Any) -> dy.Solution:
    return problem.solve(dy.Collocation(elements, points), dy.ReducedSQP(), **options)


def _polystyrene() -> Table:
    rows = [
        Row(f"I0 = {amount:.5f}", printed, exact, checked(polystyrene.build(amount).solve()), 6e-4)
        for amount, printed, exact in (
            (0.00820, "627", "626.8439"),
            (0.00806, "607", "606.7487"),
            (0.00800, "598", "597.8391"),
            (0.00790, "583", "582.5178"),
            (0.00780, "566", "566.4937"),
        )
    ]
    note = """The least batch time in minutes, on an adaptive mesh. The model is in part a
    reconstruction: the prefactor of propagation, the initiator's efficiency, the monomer's
    concentration and the final chain length are inferred from the paper's other numbers, so
    agreement to the last digit is partly luck."""
    return Table("Polystyrene (table 1)", note, rows)


def _van_der_pol() -> Table:
    figures = {  # printed and reference, without the limit and with it
        (3, 6): (("2.8735", "2.866366"), ("2.9834", "2.951579")),
        (3, 8): (("2.8695", "2.866667"), ("2.9549", "2.953474")),
        (4, 8): (("2.8670", "2.867060"), ("2.9537", "2.953597")),
        (3, 9): (("2.8684", "2.866838"), ("2.9540", "2.952759")),
        (3, 10): (("2.8680", "2.866915"), ("2.9552", "2.952808")),
    }
    rows = []
    for limited, name, converged in ((False, "Free", "2.867261"), (True, "Limited", "2.953878")):
        problem = van_der_pol.build(limited)
        for (points, elements), pairs in figures.items():
            cost = checked(_solve(problem, points, elements))
            rows.append(Row(f"{name}, {points}×{elements}", *pairs[limited], cost))
        rows.append(Row(f"{name}, adaptive", "", converged, checked(problem.solve()), 3e-6))
    note = """The least cost, with one control value at each point. Fixed meshes are solved by
    `dy.ReducedSQP`, here and below. The printed figures are close but are not reproduced digit for
    digit: the paper does not say how its control is parametrized."""
    return Table("Van der Pol oscillator (tables 2 and 3)", note, rows)


def _bock() -> Table:
    cases: tuple[tuple[Literal["boundary", "initial"], int, str, str], ...] = (
        ("boundary", 3, "3.14159236", "3.14078148"),
        ("boundary", 4, "3.14159260", "3.14091816"),
        ("initial", 4, "3.14158640", "3.14158640"),
    )
    rows = []
    for form, points, exact, noisy in cases:
        for data, printed, reference in (("exact", "3.14159", exact), ("noisy", "", noisy)):
            solution = _solve(bock.build(True, form, data == "noisy"), points, 10, tol=1e-10)
            label = f"p, {form} form, {points}×10, {data} data"
            rows.append(Row(label, printed, reference, checked(solution, solution["p"])))
    for points, reference in ((3, "3.6e-6"), (4, "7.3e-8")):
        solution = _solve(bock.build(estimate=False), points, 10)
        error = np.abs(solution("y1", solution.mesh) - np.sin(np.pi * solution.mesh)).max()
        label = f"Error in y1 at p = pi, {points}×10"
        rows.append(Row(label, "", reference, checked(solution, error)))
    note = """The estimate of p, whose true value is pi. The paper's noise is not published, so its
    noisy rows (3.14121 to 3.14230) cannot be reproduced; ours use made-up errors. Nor can its
    report that collocation solves the initial value form with p fixed: that form magnifies rounding
    errors by exp(60)."""
    return Table("Bock's unstable problem (table 4)", note, rows)


def _zeolite() -> Table:
    rows = []
    for case, (printed, coarse, converged) in enumerate(
        (
            ("0.6507", "0.6507655", "0.650765"),
            ("0.6629", "0.6628703", "0.662869"),
            ("0.6692", "0.6691473", "0.669147"),
            ("0.6470", "0.6470548", "0.647067"),
        )
    ):
        name, problem = f"Case {case}" if case else "Base case", zeolite.build(case)
        rows.append(Row(f"{name}, 3×6", printed, coarse, checked(_solve(problem, 3, 6))))
        rows.append(Row(f"{name}, adaptive", "", converged, checked(problem.solve())))
    note = """The best selectivity. The model is a reconstruction. The paper omits the slab's
    thickness, so that one number is fitted to these four results. The flux form of diffusion, the
    order of one reaction and the ratios of the diffusivities are inferred."""
    return Table("Zeolite distribution (tables 5 and 8)", note, rows)


def _car() -> Table:
    rows = [
        Row(f"{points}×{elements}", printed, time, checked(_solve(car.build(), points, elements)))
        for points, elements, printed, time in (
            (3, 3, "39.04", "37.831924"),
            (3, 6, "37.89", "37.560250"),
            (3, 7, "37.68", "37.520952"),
            (4, 10, "37.62", "37.541272"),
        )
    ]
    exact = car.build().solve(dy.Collocation(mesh=[0, 10, 32.5, 37.5]), dy.ReducedSQP())
    rows.append(Row("3 elements that end at the switches", "37.50", "37.50000", checked(exact)))
    for limit, elements, time in ((None, 2, 30), (None, 3, 30), (10, 3, 37.5), (10, 4, 37.5)):
        method = dy.Collocation(elements, placement="optimal")
        solution = car.build(limit, piecewise_constant=True).solve(method, dy.ReducedSQP())
        label = f"{elements} placed elements, {'with the' if limit else 'no'} speed limit"
        rows.append(Row(label, f"{time:.2f}", f"{time:.4f}", checked(solution)))
    note = """The least time in seconds. The printed figures on uniform meshes cannot be reproduced
    by any parametrization of the control that was tried; ours has one value at each point. Where an
    outer problem places the elements, the control is constant on each."""
    return Table("Minimum-time car (tables 6 and 7)", note, rows)


TABLES = (_polystyrene, _van_der_pol, _bock, _zeolite, _car)
