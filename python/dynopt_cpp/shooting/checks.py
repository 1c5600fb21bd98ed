"""Whether a converged shooting program can be believed."""

from dataclasses import replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.shooting.limits import limits_of
from dynopt_cpp.shooting.outer import ranks
from dynopt_cpp.shooting.program import Program
from dynopt_cpp.shooting.trace import Trace
from dynopt_cpp.simulation.integrators import Radau

_PLACES = 8  # at least, in each step of the integrator
_SUSPECT, _HOPELESS = 1e4, 1e8  # factors of growth


def violations(program: Program, trace: Trace) -> tuple[Floats, int]:
    """The worst violation of a limit in each piece, relative to its size, and the worst's label."""
    layout, pieces, widths = program.layout, trace.pieces, trace.ends - trace.begins
    worst, label = np.zeros(layout.pieces), 0
    # A long step is read between its path points too.
    counts = _PLACES + np.ceil(3.3 * widths * program.design.points[pieces]).astype(int)
    lasts = np.diff(trace.mesh(pieces, trace.ends)) > 0
    for stage, limits in enumerate(limits_of(layout.model)):
        own = np.flatnonzero((layout.stage[pieces] == stage) & lasts)
        if not len(limits.nodes) or not len(own):
            continue
        steps = own.repeat(counts[own])
        values = trace.read(limits.nodes, steps, ranks(counts[own]) / (counts[steps] - 1))
        excess = np.maximum(limits.lower[:, None] - values, values - limits.upper[:, None])
        excess = np.nan_to_num(excess / program.design.sizes.limits[limits.labels, None])
        if excess.max() > worst.max():
            label = int(limits.labels[excess.max(axis=1).argmax()])
        np.maximum.at(worst, pieces[steps], excess.max(axis=0))
    return worst, label


def instability(program: Program, x: Floats, sizes: Floats, converged: bool) -> str:
    """A message if errors grow too much along a segment; `sizes` are those guessed for the states.

    A converged program is doubted only if a tighter integration ends somewhere else.
    """
    layout, design, simulator = program.layout, program.design, program.simulator
    model, ends = layout.model, program.outer.ends[:, : len(layout.model.states)]
    variables = program.simulate(x)
    if variables is None or not ends.size:
        return ""
    growth = np.abs(variables[ends]).max(axis=0) / sizes
    if (at := program.linearize(x)) is not None:
        largest = np.zeros(program.outer.size)
        chosen = simulator.rows >= ends[0, 0]
        np.maximum.at(largest, simulator.rows[chosen], np.abs(at.slopes[chosen]))
        growth = np.fmax(growth, largest[ends].max(axis=0) / sizes)
    if growth.max() < (_SUSPECT if converged else _HOPELESS):
        return ""
    if converged:
        rtol = design.integrator.rtol
        other = Program(replace(design, integrator=Radau(rtol / 30 if rtol > 1e-11 else 30 * rtol)))
        other.simulator.guesses = simulator.guesses
        again, reach = other.simulate(x), np.maximum(sizes, np.abs(variables[ends]).max(axis=0))
        if (
            again is not None
            and (np.abs(again - variables)[ends] <= max(1e-4, 100 * rtol) * reach).all()
        ):
            return ""
    where, remedy = (
        ("an interval", "more intervals")
        if design.multiple
        else ("the horizon", "multiple shooting (dy.MultipleShooting)")
    )
    return (
        f"the model is unstable: errors in {model.states.labels[growth.argmax()]} grow about "
        f"{growth.max():.0e} times over {where}, so integrating forward loses the solution; "
        f"use {remedy} or dy.Collocation"
    )
