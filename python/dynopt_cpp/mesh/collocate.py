"""Solving by collocation: the choice of the mesh."""

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.mesh.breaks import solve_following
from dynopt_cpp.mesh.fixed import FixedMesh
from dynopt_cpp.mesh.refinement import Refinement
from dynopt_cpp.mesh.spacing import with_points
from dynopt_cpp.methods import Collocation
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.run import Run
from dynopt_cpp.solvers.interface import Solver
from dynopt_cpp.transcription.element import Basis, basis_of
from dynopt_cpp.transcription.horizon import FEW_SAMPLES, Horizon, positions_of, timing_entries

ACCURACY = 1e-6
_FIRST_ELEMENTS = 20
_MOST_FIRST_ELEMENTS = 200  # when a guess is on a finer mesh
_LEAST_TOL = 1e-12


def collocate(
    model: Model,
    constants: Floats,
    method: Collocation,
    solver: Solver,
    run: Run,
    guess: Solution | None,
) -> Solution:
    """Solve on the method's mesh, or on one adapted from it."""
    horizon, basis = Horizon.of(model, constants), basis_of(method.scheme, method.points)
    chosen = method.mesh is not None or method.elements is not None
    if method.mesh is not None:
        mesh = horizon.stretched_mesh(np.asarray(method.mesh))
    elif guess is not None and method.placement == "optimal" and _is_placement(guess, method):
        mesh = horizon.stretched_mesh(guess.mesh)
    else:
        mesh = horizon.even_mesh(method.elements or _first_elements(model, guess))
    if chosen and method.accuracy is None and method.placement == "fixed":
        if not len(timing_entries(model)):
            return FixedMesh(horizon, basis, solver, run).solve(mesh, guess)
        fixed = FixedMesh(horizon.with_pins(samples=False), basis, solver, run)
        return solve_following(fixed, _pinned(positions_of(mesh), fixed.horizon), guess).solution

    accuracy = method.accuracy or ACCURACY
    run.tol = min(run.tol, max(accuracy / 100, _LEAST_TOL))
    fixed = FixedMesh(horizon.with_pins(samples=method.placement == "fixed"), basis, solver, run)
    refinement = Refinement(fixed, accuracy, _pinned(positions_of(mesh), fixed.horizon))
    if method.placement == "optimal":
        return refinement.place(guess, method.accuracy is not None, method.gradient == "central")
    return refinement.solve(guess, resume=not chosen and _can_resume(horizon, basis, guess))


def _pinned(positions: Floats, horizon: Horizon) -> Floats:
    """The mesh with the pinned points exactly."""
    return with_points(positions, horizon.pinned, np.arange(positions[-1] + 1), near=0.2)


def _is_placement(guess: Solution, method: Collocation) -> bool:
    """Whether the guess's mesh is one that the outer problem could start from."""
    return len(guess.mesh) - 1 == method.elements and bool((np.diff(guess.mesh) > 0).all())


def _first_elements(model: Model, guess: Solution | None) -> int:
    """Few, unless that would lose what a guess knows, or what many samples show."""
    known = 0 if guess is None else len(guess.mesh) - 1
    sampled = len(set(model.points.where.tolist()))
    return min(
        max(known, sampled // 2 * (sampled > FEW_SAMPLES), _FIRST_ELEMENTS), _MOST_FIRST_ELEMENTS
    )


def _can_resume(horizon: Horizon, basis: Basis, guess: Solution | None) -> bool:
    """Whether the guess was adapted too, with the same variables, stages and points."""
    if guess is None or not guess.success or "error" not in guess.stats:
        return False
    theirs = guess._trajectory
    ours = Trajectory.of(horizon.model, theirs.curves, horizon.parameters, horizon.constants)
    layouts = [[(name, e.kind, e.rows) for name, e in t.entries.items()] for t in (ours, theirs)]
    return (
        layouts[0] == layouts[1]
        and len(theirs.boundaries) == len(ours.boundaries)
        and np.array_equal(theirs.curves.nodes, basis.nodes)
    )
