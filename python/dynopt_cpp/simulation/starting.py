"""The states at the start of a simulation, and guesses for its algebraic variables."""

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.ops import ONE, Op
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Group, Model
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.integrators import Radau
from dynopt_cpp.simulation.outcomes import Names, Status, explain
from dynopt_cpp.simulation.scenario import Scenario


def starting_values(scenario: Scenario, seeds: Floats | None = None) -> tuple[Floats, Floats]:
    """The states and algebraic variables, and their derivatives along `seeds` of `model.fixed`."""
    model, graph = scenario.model, scenario.model.graph
    seeds = np.zeros((len(model.fixed), 0)) if seeds is None else seeds
    t0 = float(scenario.boundaries[0])
    states, guesses = scenario.states.copy(), scenario.algebraics
    values = np.concatenate(
        [states, np.where(np.isnan(guesses), _guesses(model.algebraics, t0), guesses)]
    )
    changes = np.zeros((len(values), seeds.shape[1]))
    stated = np.flatnonzero(np.isnan(states) & (model.initial >= 0))
    fixed = scenario.parameters, scenario.constants
    values[stated] = model.evaluate_fixed(model.initial[stated], *fixed)
    for k in stated[~np.isfinite(values[stated])][:1]:
        raise ModelError(f"the initial value of {model.states.labels[k]} is {values[k]}")
    if seeds.size:
        rows, columns, nodes = graph.jacobian(model.initial[stated], model.fixed)
        np.add.at(
            changes, stated[rows], model.evaluate_fixed(nodes, *fixed)[:, None] * seeds[columns]
        )
    conditions = _start_conditions(model)[1]
    for k, node in enumerate(model.algebraics.nodes.tolist() if len(conditions) else ()):
        for condition in conditions.tolist():  # z(0) == value picks the root
            left, right = (
                graph.operands(condition) if graph.op(condition) == Op.SUBTRACT else (0, 0)
            )
            if left == node and not graph.kinds(right) & Kind.VARYING:
                values[len(states) + k] = model.evaluate_fixed([right], *fixed)[0]
    if np.isnan(values).any():
        _solve_for_free_states(scenario, values, changes, seeds)
    return values, changes


def check_start(scenario: Scenario, given: Floats, trajectory: Trajectory) -> None:
    """Refuse initial conditions that the equations overrule."""
    model, curves = scenario.model, trajectory.curves
    states = curves.values[: len(model.states)]
    found, sizes = states[:, 0, 0], np.abs(states).max(axis=(1, 2))
    for k in np.flatnonzero(np.abs(found - given[: len(found)]) > 1e-5 * sizes + 1e-300)[:1]:
        raise ModelError(
            f"{model.states.labels[k]}({curves.mesh[0]:.12g}) is not free and must be "
            f"{found[k]:.9g}, not {given[k]:.9g}"
        )
    rows, conditions = _start_conditions(model)
    if not len(rows) or not np.isnan(scenario.states).all():
        return
    along = evaluate(model, trajectory, conditions, curves.mesh[:: max(1, len(curves.mesh) // 20)])
    for k, (offset, *later) in enumerate(along.tolist()):
        statement = model.conditions.statements[rows[k]]
        left = evaluate(model, trajectory, np.array([statement.left]), curves.mesh[:1]).item()
        size = max(abs(left), *map(abs, later), 1e-6 * sizes.max(initial=0.0))
        if abs(offset) > 1e-4 * size:
            raise ModelError(
                f"{statement.cite(model.scope)} is off by {abs(offset):.6g}: the equations and the "
                f"other initial values require its left side to be {left:.9g}"
            )


def _guesses(group: Group, t0: float) -> Floats:
    """The user's guess, or else a plain value well inside the bounds."""
    guess = group.guess.copy()
    for variable in group.variables:
        if variable.guess.function is not None:
            guess[group.slices[variable.name]] = variable.guess.function(t0)
    if np.isfinite(guess).all():
        return guess
    lower, upper, size = group.lower, group.upper, np.nan_to_num(group.scale, nan=1.0)
    with np.errstate(invalid="ignore"):
        inside = np.where(lower >= 0, np.maximum(2 * lower, size), np.minimum(2 * upper, -size))
        inside = np.where(np.isfinite(lower + upper), (lower + upper) / 2, inside)
    return np.where(np.isfinite(guess), guess, np.where((lower < 0) & (upper > 0), 0.0, inside))


def _start_conditions(model: Model) -> tuple[list[int], Ints]:
    """The equalities among `model.conditions` that hold at the start alone and are not in
    `model.initial`: their rows, and their nodes as functions of one instant."""

    def build() -> tuple[list[int], Ints]:
        scope, points, conditions = model.scope, model.points, model.conditions
        first = points.where == model.phases[0].start
        meanings = dict(
            zip(points.symbols[first].tolist(), points.expressions[first].tolist(), strict=True)
        )
        plain = set(zip(model.states.nodes.tolist(), model.initial.tolist(), strict=True))
        rows = [
            k
            for k, s in enumerate(conditions.statements)
            if s.sign == "=="
            and (meanings.get(s.left), s.right) not in plain
            and (meanings.get(s.right), s.left) not in plain
            and (used := set(scope.symbols_in([conditions.nodes[k]], Kind.FUNCTIONAL).tolist()))
            and used <= meanings.keys()
        ]
        nodes = model.graph.substitute(
            conditions.nodes[rows], list(meanings), list(meanings.values())
        )
        instant = model.graph.kinds_of(nodes) & Kind.FUNCTIONAL == 0
        return np.array(rows, int)[instant].tolist(), nodes[instant]

    return model.keep("start conditions", build)


def _solve_for_free_states(
    scenario: Scenario, values: Floats, changes: Floats, seeds: Floats
) -> None:
    """Fill in states that follow from conditions such as a steady start, or from a constraint."""
    model, graph, t0 = scenario.model, scenario.model.graph, float(scenario.boundaries[0])
    count = len(model.states)
    is_free = np.isnan(values[:count])
    equations = model.phases[0].equations
    tying = np.flatnonzero(graph.kinds_of(equations.nodes) & (Kind.RATE | Kind.ALGEBRAIC) == 0)
    rows, conditions = _start_conditions(model)
    statements = equations.statements + [model.conditions.statements[k] for k in rows]
    statements += [equations.statements[k] for k in tying]
    controls = np.where(scenario.inputs >= 0, scenario.inputs, graph.constants(scenario.levels))
    inputs = np.r_[model.controls.nodes, model.control_rates]
    driven = np.r_[controls, graph.directional(controls, [model.time], [ONE])]
    residuals = graph.substitute(np.r_[equations.nodes, conditions], inputs, driven)
    drifts = graph.directional(
        residuals[tying], np.r_[model.states.nodes, model.time], np.r_[model.rates, ONE]
    )
    residuals = graph.substitute(np.r_[residuals, drifts], [model.side], [model.time])

    unknown = np.r_[np.flatnonzero(is_free), count : len(values)]
    symbols = np.r_[np.r_[model.states.nodes, model.algebraics.nodes][unknown], model.rates]
    lacking = ModelError(
        f"{model.states.labels[unknown[0]]} has no initial value; give it one with initial=, or in values="
    )
    if len(residuals) != len(symbols):
        raise lacking
    known = np.r_[model.fixed, model.states.nodes[~is_free]]
    bounds = [
        np.r_[np.r_[of_states, of_algebraics][unknown], np.full(count, sign * np.inf)]
        for sign, of_states, of_algebraics in (
            (-1, model.states.lower, model.algebraics.lower),
            (1, model.states.upper, model.algebraics.upper),
        )
    ]
    slopes = model.keep(
        ("start slopes", len(symbols)), lambda: graph.symbols(len(symbols), Kind.RATE)
    )
    system = _core.integrate.TracedModel(
        graph, model.time, symbols, slopes, known, np.arange(len(known)), residuals, *bounds
    )
    if not system.description.is_regular:
        raise lacking
    guess = np.r_[np.r_[_guesses(model.states, t0), values[count:]][unknown], np.zeros(count)]
    options = Radau()._options(np.where(guess == 0, 1.0, np.abs(guess)), 1)
    run = _core.integrate.Run(options, t0, t0, 0.0, np.inf, False)
    run.state, run.parameters = guess, np.r_[scenario.fixed, values[:count][~is_free]]
    run.seeds, run.direction_sizes = (
        np.vstack([seeds, changes[:count][~is_free]]),
        np.ones(seeds.shape[1]),
    )
    run.sensitivities = np.zeros((len(symbols), seeds.shape[1]))
    run.execute(system)
    if run.outcome.status != Status.DONE:
        scope = model.scope
        names = Names(
            lambda k: scope.names[int(symbols[k])],
            lambda k: statements[k].cite(scope),
            lambda _: "a switch",
        )
        raise ModelError(f"the initial conditions fail: {explain(run.outcome, t0, names)}")
    solved, moved = run.final()
    values[unknown] = solved[: len(unknown)]
    changes[unknown] = moved.reshape(len(symbols), seeds.shape[1])[: len(unknown)]
