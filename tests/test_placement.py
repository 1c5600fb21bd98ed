"""Element lengths chosen by the outer problem (Tanartkit and Biegler 1994, section 5)."""

import dynopt_cpp as dy
import numpy as np
import pytest
from closed_forms import EXACT, true_error
from dynopt_cpp.examples import batch_reactor, car, catalyst_mixing
from dynopt_cpp.mesh.attempts import Attempts
from dynopt_cpp.mesh.fixed import FixedMesh
from dynopt_cpp.mesh.placement import Outer
from dynopt_cpp.run import Run
from dynopt_cpp.transcription.element import basis_of
from dynopt_cpp.transcription.horizon import Horizon


def optimal(elements, **options):
    return dy.Collocation(elements=elements, placement="optimal", **options)


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize(
    ("limit", "elements", "tf", "switches"),
    [
        (10, 3, 37.5, [10, 32.5]),
        (10, 4, 37.5, [10, 32.5]),
        (None, 2, 30, [20]),
        (None, 3, 30, [20]),
    ],
)
def test_car(limit, elements, tf, switches, held):
    sol = car.build(limit, held).solve(optimal(elements))
    assert sol.success and sol.verify().ok and len(sol.mesh) == elements + 1
    assert sol.tf == pytest.approx(tf, abs=1e-6)
    assert sol.switches("u") == pytest.approx(switches, abs=1e-5)


def test_with_the_reduced_sqp():
    assert car.build().solve(optimal(3), dy.ReducedSQP()).tf == pytest.approx(37.5, abs=1e-5)


def test_elements_go_where_the_error_is():
    case = EXACT["unstable_plant"]._replace(states={})
    even, moved = (case.build().solve(method) for method in (dy.Collocation(5), optimal(5)))
    assert true_error(case, moved) < true_error(case, even) / 10


def test_with_an_accuracy_the_placed_mesh_is_refined():
    sol = catalyst_mixing.build().solve(optimal(3, accuracy=1e-6))
    assert sol.success and sol.objective == pytest.approx(0.0480556858609, rel=1e-6)


def outer_problem(p, differences, mesh=(0, 0.3, 0.55, 0.8, 1)):
    horizon = Horizon.of(p._model, p._model.constant_values(None)).with_pins(samples=False)
    fixed = FixedMesh(horizon, basis_of("radau", 3), dy.InteriorPoint(), Run(tol=1e-11))
    attempts, start = Attempts(fixed, 100), np.array(mesh, float)
    return Outer.of(attempts, attempts.solve(start, None, None, True), start, 1e-5, differences)


@pytest.mark.parametrize("build", [batch_reactor.build, EXACT["regulator"].build])
def test_sensitivities_agree_with_differences(build):
    outers = [outer_problem(build(), differences) for differences in (False, True)]
    exact, differenced = (outer.gradient(np.zeros(3), outer.first) for outer in outers)
    assert exact == pytest.approx(differenced, abs=0.02 * np.abs(differenced).max())


def test_differences_find_the_switch_too():
    method = dy.Collocation(elements=2, placement="optimal", gradient="central")
    assert car.build(None, piecewise_constant=True).solve(method).tf == pytest.approx(30, abs=1e-3)
