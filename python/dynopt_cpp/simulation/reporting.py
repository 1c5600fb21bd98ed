"""What every kind of simulation puts into its solution."""

import warnings
from dataclasses import replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ConvergenceWarning
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Group, Model
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.scenario import Scenario


def with_open_controls(model: Model, trajectory: Trajectory) -> tuple[Model, Trajectory]:
    """A simulation obeys controls beyond their bounds, so its solution must not clip them."""
    controls, curves = model.controls, trajectory.curves
    values = curves.values[len(curves.values) - len(controls) :]
    if (values >= controls.lower[:, None, None]).all() and (
        values <= controls.upper[:, None, None]
    ).all():
        return model, trajectory
    opened = [
        replace(v, lower=np.full_like(v.lower, -np.inf), upper=np.full_like(v.upper, np.inf))
        for v in controls.variables
    ]
    model = replace(model, controls=Group(model.scope, opened))
    return model, Trajectory.of(model, curves, *np.split(trajectory.fixed, [len(model.parameters)]))


def objective_of(model: Model, trajectory: Trajectory, quadratures: Floats | None = None) -> float:
    """In the user's sign. `quadratures` are the model's integrals, if an integrator found them."""
    if model.objective is None:
        return 0.0
    graph, integrals, node = model.graph, model.integrals, np.array([model.objective])
    if quadratures is not None:
        found = np.flatnonzero(graph.kinds_of(integrals.expressions) & Kind.FUNCTIONAL == 0)
        node = graph.substitute(node, integrals.symbols[found], graph.constants(quadratures[found]))
    return model.sign * float(evaluate(model, trajectory, node, trajectory.curves.mesh[:1]).item())


def announce(scenario: Scenario, message: str, failed: bool, stacklevel: int) -> str:
    """The solution's message. A failure also warns, `stacklevel` frames above the caller's own."""
    if failed:
        warnings.warn(
            f"the simulation failed: {message}", ConvergenceWarning, stacklevel=stacklevel + 2
        )
    if scenario.guessed:
        message += f"; the guess stood in for a value of {', '.join(scenario.guessed[:6])}"
    return message
