"""Any expression of a model, along a trajectory."""

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.freeze import rewrite, symbols_behind
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.trajectory import Trajectory

_CHUNK = 4_000_000  # values evaluated at once, which bounds the memory on large models


def evaluate(model: Model, trajectory: Trajectory, nodes: Ints, t: Floats) -> Floats:
    """The nodes (first axis) at the times `t`, just before any jump."""
    return evaluate_inside(model, trajectory, nodes, *trajectory.curves.locate(t))


def evaluate_inside(
    model: Model, trajectory: Trajectory, nodes: Ints, piece: Ints, place: Floats
) -> Floats:
    """The nodes (first axis) at places inside the trajectory's pieces."""
    known = functional_values(model, trajectory, nodes)
    return _run(model, trajectory, nodes, piece, place, known)


def functional_values(model: Model, trajectory: Trajectory, nodes: Ints) -> dict[int, float]:
    """The point values and integrals that the nodes use, by symbol."""
    scope, graph = model.scope, model.graph
    known: dict[int, float] = {}
    if not (graph.kinds_of(nodes) & Kind.FUNCTIONAL).any():
        return known
    groups: dict[tuple[int, int | None, bool], list[int]] = {}
    for symbol in symbols_behind(scope, nodes):
        if (meaning := scope.functionals.get(symbol)) is not None:
            key = (meaning.expression, meaning.stage, meaning.time is None)
            groups.setdefault(key, []).append(symbol)
    for (expression, stage, is_integral), symbols in groups.items():  # inner ones come first
        inner = np.array([expression])
        needed = {s: known[s] for s in scope.symbols_in(inner, Kind.FUNCTIONAL).tolist()}
        if is_integral:
            piece, place, weights = quadrature(trajectory, stage)
            values = _run(model, trajectory, inner, piece, place, needed) @ weights
        else:
            times = [scope.functionals[s].time or 0 for s in symbols]
            t = Tape(graph, model.fixed, times)(trajectory.fixed)
            values = _run(model, trajectory, inner, *trajectory.curves.locate(t), needed)[0]
        known.update(zip(symbols, values.tolist(), strict=True))
    return known


def quadrature(trajectory: Trajectory, stage: int | None = None) -> tuple[Ints, Floats, Floats]:
    """The pieces, places and weights of a Gauss rule over the horizon or over one stage."""
    mesh = trajectory.curves.mesh
    pieces = np.arange(len(mesh) - 1)
    if stage is not None:
        start, end = trajectory.boundaries[stage : stage + 2]
        middles = (mesh[:-1] + mesh[1:]) / 2
        pieces = pieces[(middles > start) & (middles < end)]
    places, weights = np.polynomial.legendre.leggauss(len(trajectory.curves.nodes) + 1)
    scaled = np.outer(np.diff(mesh)[pieces], weights / 2).ravel()
    return np.repeat(pieces, len(places)), np.tile((places + 1) / 2, len(pieces)), scaled


def _run(
    model: Model,
    trajectory: Trajectory,
    nodes: Ints,
    piece: Ints,
    place: Floats,
    known: dict[int, float],
) -> Floats:
    outputs = rewrite(model.scope, model.promoted, model.side, nodes)
    inputs = np.concatenate([model.instant, model.fixed, list(known)]).astype(np.int32)
    try:
        tape = Tape(model.graph, inputs, outputs)
    except ValueError as error:
        unknown = np.setdiff1d(model.scope.symbols_in(outputs), inputs)
        name = model.scope.names.get(int(unknown[0]), "a variable")
        raise ModelError(f"{name} was not part of the problem that this solution is of") from error
    result = np.empty((len(outputs), len(piece)))
    step = max(1, _CHUNK // (len(inputs) * len(trajectory.curves.nodes)))
    for first in range(0, len(piece), step):
        part = slice(first, first + step)
        values = trajectory.inputs(model, piece[part], place[part])
        more = np.repeat(np.reshape(list(known.values()), (-1, 1)), values.shape[1], axis=1)
        result[:, part] = tape(np.vstack([values, more]))
    return result
