"""What a point at which a solve gave up shows: a variable running away, or an unmet equation."""

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis.conflicts import excess, sizes_of
from dynopt_cpp.diagnosis.domains import domain_edge
from dynopt_cpp.diagnosis.probing import Guessed, Probe, guessed
from dynopt_cpp.diagnosis.sources import variables_in
from dynopt_cpp.diagnosis.wording import declared, figure, listed, moment
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.guess import groups_of

_RUNAWAY = 1e6  # times a variable's expected size
_UNMET = 1e-5  # of an equation's typical size


def runaway(probe: Probe, is_certain: bool) -> str | None:
    """The variables that have grown the most, if that is far or the problem is unbounded."""
    model = probe.model
    nodes = np.concatenate([group.nodes for group in groups_of(model)])
    labels = [label for group in groups_of(model) for label in group.labels]
    if not len(nodes):
        return None
    values = np.nan_to_num(probe(nodes))
    growth = np.abs(values).max(axis=1) / guessed(model).sizes
    if not is_certain and growth.max() < _RUNAWAY:
        return None
    first_input = len(model.states) + len(model.algebraics)
    fastest = np.flatnonzero(growth >= min(1e-3 * growth.max(), _RUNAWAY) * (growth.max() > 0))
    order = sorted(fastest.tolist(), key=lambda k: (k < first_input, -growth[k]))
    k = order[0]
    peak = int(np.abs(values[k]).argmax())
    when = "" if k >= first_input + len(model.controls) else f" at {moment(probe.times[peak])}"
    text = f"{declared(model, labels[k])} runs away, to {figure(values[k, peak])}{when}"
    if len(order) > 1:
        text += f", and with it {listed([labels[other] for other in order[1:]])}"
    if not is_certain and k < first_input:
        return f"{text}; the model may blow up before the final time, or need bounds on {labels[k]}"
    side = "an upper" if values[k, peak] > 0 else "a lower"
    return f"{text}; give {labels[k]} {side} bound or a cost, and check the sign of the objective"


def peaks(model: Model, trajectory: Trajectory) -> Floats:
    """The largest magnitude of each state, over its expected size."""
    count = len(model.states)
    return np.abs(trajectory.curves.values[:count]).max(axis=(1, 2)) / guessed(model).sizes[:count]


def worst_equation(probe: Probe) -> str | None:
    """The equation that is furthest from holding, if any is far."""
    model = probe.model
    equations = model.record.equations
    if not equations:
        return None
    residuals = excess(probe, equations)
    shares = residuals.max(axis=1) / sizes_of(model, equations)
    if shares.max() < _UNMET:
        return None
    row = int(shares.argmax())
    peak, worst = int(residuals[row].argmax()), equations[row]
    names = listed(variables_in(model, [worst.left, worst.right]))
    return (
        f"the equation {worst.cite(model.scope)} is furthest from holding, off by "
        f"{figure(residuals[row, peak])} at {moment(probe.times[peak])}; check that it has a "
        f"solution there, or give {names} a better guess, bounds or a scale"
    )


def is_unbounded(probe: Probe) -> bool:
    """Whether the objective has improved enormously, with no statement far from holding."""
    model = probe.model
    if model.objective is None:
        return False
    if (
        not probe([model.objective])[0, 0]
        < -_RUNAWAY * guessed(model).magnitudes([model.objective])[0]
    ):
        return False
    stated = model.record.equations + model.record.constraints
    sizes = np.maximum(np.abs(probe([s.left for s in stated])).max(axis=1), sizes_of(model, stated))
    return bool((excess(probe, stated).max(axis=1) <= 1e-3 * sizes).all())


def breakdown(model: Model, constants: Floats) -> str | None:
    """Why an integrator cannot get through the horizon, if there is nothing that could be chosen."""
    is_chosen = any((g.lower < g.upper).any() for g in (model.controls, model.parameters))
    if is_chosen or (model.initial < 0).any() or not (failure := failed_run(model, constants)):
        return None
    message, edge = failure
    text = f"the equations have no solution up to the final time, as integration shows: {message}"
    return f"{text}; {edge}" if edge else text


def failed_run(model: Model, constants: Floats) -> tuple[str, str | None] | None:
    """If integration with the guessed inputs fails: its message, and the operation at fault."""
    from dynopt_cpp.simulation.integrators import Radau
    from dynopt_cpp.simulation.outcomes import Status
    from dynopt_cpp.simulation.replay import replay

    start = Guessed(model, constants).trajectory
    parameters = start.fixed[: len(model.parameters)]
    stated = model.evaluate_fixed(np.maximum(model.initial, 0), parameters, constants)
    state = np.where(model.initial < 0, start.curves.values[: len(stated), 0, 0], stated)
    try:
        result = replay(model, start, Radau(1e-6), state=state)
    except ModelError:  # such a model cannot be integrated at all
        return None
    if result.status in (Status.DONE, Status.TOO_MANY_STEPS):
        return None
    has_begun = np.ptp(result.trajectory.curves.mesh) > 0
    return result.message, domain_edge(Probe(model, result.trajectory)) if has_begun else None
