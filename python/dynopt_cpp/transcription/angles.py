"""Controls that are angles. A solver may leave them a turn apart at neighbouring points."""

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.transcription.collocation import Collocated


def unwrapped(program: Collocated, x: Floats) -> Floats:
    """The unknowns in natural units, with each angle continuous if its bounds leave room for that."""
    model, columns = program.model, program.element.columns
    for control, period in model.keep("periods", lambda: _periods(model)).items():
        if control not in columns.pointwise:
            continue
        places = program.layout.table[:, columns.controls[:, columns.pointwise == control]].ravel()
        angles = np.unwrap(x[places], period=period)
        fewest = np.ceil((model.controls.lower[control] - angles.min()) / period)
        most = np.floor((model.controls.upper[control] - angles.max()) / period)
        if fewest <= most:
            x = x.copy()
            x[places] = angles + period * np.clip(0, fewest, most)
    return x


def _periods(model: Model) -> dict[int, float]:
    """The controls, by index, that act only through sines and cosines of one frequency."""
    graph, controls = model.graph, model.controls.nodes
    stated = [rows.nodes for phase in model.phases for rows in (phase.equations, phase.path)]
    jumps = [phase.jump for phase in model.phases if phase.jump is not None]
    roots = np.concatenate([*stated, *jumps, model.integrals.expressions, model.points.expressions])
    nodes = graph.reachable(roots)
    ops = graph.ops(nodes)
    waves = nodes[(ops >= Op.SIN) & (ops <= Op.TAN) & (graph.kinds_of(nodes) & Kind.CONTROL > 0)]
    if not len(waves):
        return {}
    stand_ins = graph.symbols(len(waves), Kind.INTERNAL)
    elsewhere = model.scope.symbols_in(graph.substitute(roots, waves, stand_ins), Kind.CONTROL)
    _, columns, slopes = graph.jacobian([graph.operands(w)[0] for w in waves.tolist()], controls)
    periods = {}
    for control in np.flatnonzero(~np.isin(controls, elsewhere)).tolist():
        numbers = map(model.scope.number, slopes[columns == control].tolist())
        frequencies = {abs(number or 0.0) for number in numbers}
        if len(frequencies) == 1 and (frequency := frequencies.pop()):
            periods[control] = 2 * np.pi / frequency
    return periods
