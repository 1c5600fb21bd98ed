"""Solving by collocation: the choice of the mesh."""

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.mesh.fixed import FixedMesh
from dynopt_cpp.methods import Collocation
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.run import Run
from dynopt_cpp.solvers.interface import Solver
from dynopt_cpp.transcription.element import basis_of
from dynopt_cpp.transcription.horizon import Horizon

_ELEMENTS = 50


def collocate(
    model: Model,
    constants: Floats,
    method: Collocation,
    solver: Solver,
    run: Run,
    guess: Solution | None,
) -> Solution:
    """Solve on the method's mesh."""
    horizon = Horizon.of(model, constants)
    if method.mesh is None:
        mesh = horizon.even_mesh(method.elements or _ELEMENTS)
    else:
        mesh = horizon.stretched_mesh(np.asarray(method.mesh))
    return FixedMesh(horizon, basis_of(method.scheme, method.points), solver, run).solve(
        mesh, guess
    )
