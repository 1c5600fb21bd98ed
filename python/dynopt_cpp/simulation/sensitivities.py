"""Derivatives of a simulation, by integrating the forward sensitivity equations on demand."""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.freeze import rewrite, symbols_behind
from dynopt_cpp.model.ops import ONE, ZERO
from dynopt_cpp.model.scope import Functional, Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.evaluation import evaluate, functional_values
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.dynamics import Dynamics
from dynopt_cpp.simulation.elimination import reduction
from dynopt_cpp.simulation.integrators import Adaptive, Radau
from dynopt_cpp.simulation.marching import MOST_STEPS
from dynopt_cpp.simulation.outcomes import Status, explain
from dynopt_cpp.simulation.scenario import Scenario
from dynopt_cpp.simulation.starting import starting_values

_MOVING = Kind.STATE | Kind.ALGEBRAIC | Kind.RATE


@dataclass(frozen=True)
class Integrated:
    """Sensitivities that are integrated when asked for, at the times asked for.

    Whole trajectories of them would not fit in memory for a large model. `model` is the one that
    the solution shows.
    """

    scenario: Scenario
    model: Model
    trajectory: Trajectory
    integrator: Adaptive
    sizes: Floats

    def objective(self, columns: Ints) -> Floats:
        """Of the objective, in the user's sign: one value for each column."""
        node = np.array([self.model.objective or ZERO])
        rates = self.pointwise(columns, node, self.trajectory.curves.mesh[:1])
        return self.model.sign * rates[0, :, 0]

    def pointwise(self, columns: Ints, nodes: Ints, t: Floats) -> Floats:
        """The derivatives, by node, column and time."""
        return _Derivative(self, nodes, t, columns).result()


class _Derivative:
    """One integration that puts out only the variables, and the times, that some nodes need."""

    def __init__(self, source: Integrated, nodes: Ints, t: Floats, columns: Ints) -> None:
        self.source, self.model, self.scenario = source, source.model, source.scenario
        model, scope = self.model, self.model.scope
        self.t, self.columns, self.reduction = t, columns, reduction(self.scenario.model)
        self.seeds = np.zeros((len(model.fixed), len(columns)))
        self.seeds[columns, np.arange(len(columns))] = 1
        # The derivative of each symbol that does not vary with time; point values join later.
        self.known = dict(zip(model.fixed[columns].tolist(), self.seeds[columns], strict=True))

        self.nodes = self._canonical(nodes)
        self.jumps = [None if p.jump is None else self._canonical(p.jump) for p in model.phases]
        roots = np.concatenate([self.nodes, *(jump for jump in self.jumps if jump is not None)])
        self.meanings = {
            s: m._replace(expression=int(self._canonical(np.array([m.expression]))[0]))
            for s in symbols_behind(scope, roots)
            if (m := scope.functionals.get(s)) is not None
        }
        self.integrals = [s for s, m in self.meanings.items() if m.time is None]
        self.values = functional_values(model, source.trajectory, roots)
        points = [m for m in self.meanings.values() if m.time is not None]
        self.symbols = scope.symbols_in(np.r_[roots, [m.expression for m in points]], _MOVING)
        self.times = np.unique(
            np.r_[t, self._fixed([m.time or ZERO for m in points]), self.scenario.boundaries[1:]]
        )
        # The symbols' derivatives at a fixed share of each piece, and how fast that moves in time.
        self.changes = np.zeros((len(self.times), len(self.symbols), len(columns)))
        self.drifts = np.zeros((len(self.times), len(columns)))
        self.quadratures = np.zeros((len(self.integrals), len(columns)))

    def result(self) -> Floats:
        """The derivatives, by node, column and time."""
        self._integrate()
        self._resolve_functionals(self.nodes)
        return self._total(self.nodes, self.t, np.zeros(len(self.columns)))

    def _canonical(self, nodes: Ints) -> Ints:
        """The nodes in the reduced model's terms, with the controls written out."""
        model, graph, inputs = self.model, self.model.graph, self.scenario.inputs
        controls = np.where(inputs >= 0, inputs, graph.constants(self.scenario.levels))
        rates = graph.directional(controls, [model.time], [ONE])
        nodes = self.reduction.rewrite(rewrite(model.scope, model.promoted, model.side, nodes))
        return graph.substitute(
            nodes, np.r_[model.controls.nodes, model.control_rates], np.r_[controls, rates]
        )

    def _fixed(self, nodes: list[int] | Ints) -> Floats:
        return self.model.evaluate_fixed(nodes, self.scenario.parameters, self.scenario.constants)

    def _fixed_changes(self, nodes: list[int]) -> Floats:
        rows, columns, partials = self.model.graph.jacobian(nodes, self.model.fixed)
        changes = np.zeros((len(nodes), len(self.columns)))
        np.add.at(changes, rows, self._fixed(partials)[:, None] * self.seeds[columns])
        return changes

    def _total(self, nodes: Ints, t: Floats, moves: Floats) -> Floats:
        """The chain rule, at times that themselves change at the rates `moves`."""
        model, trajectory = self.model, self.source.trajectory
        symbols = [*self.symbols.tolist(), model.time, *self.known]
        rows, columns, partials = model.graph.jacobian(nodes, symbols)
        weights = evaluate(model, trajectory, partials, t)
        places = np.searchsorted(self.times, t)
        lags = (moves - self.drifts[places]).T
        total = np.zeros((len(nodes), len(self.columns), len(t)))
        for row, column, weight in zip(rows.tolist(), columns.tolist(), weights, strict=True):
            if column < len(self.symbols):
                change = self.changes[places, column].T
                change = change + lags * self._slope(symbols[column], t) if lags.any() else change
            else:
                change = self.known.get(symbols[column], moves)[:, None]
            total[row] += np.where(change == 0, 0.0, weight) * change
        return total

    def _slope(self, symbol: int, t: Floats) -> Floats:
        model, curves = self.model, self.source.trajectory.curves
        listed = np.r_[model.states.nodes, model.algebraics.nodes, model.rates].tolist()
        is_rate, row = divmod(listed.index(symbol), len(listed) - len(model.rates))
        slopes: Piecewise = curves.select(np.array([row])).derivative()
        return (slopes.derivative() if is_rate else slopes)(t)[0]

    def _resolve_functionals(self, nodes: Ints) -> None:
        """Add the point values and integrals behind the nodes to `known`, inner ones first."""
        model, scope = self.model, self.model.scope
        for symbol in symbols_behind(scope, nodes):
            if (meaning := self.meanings.get(symbol)) is None:
                continue
            inner = np.array([meaning.expression])
            if meaning.time is not None:
                time = [meaning.time]
                change = self._total(inner, self._fixed(time), self._fixed_changes(time)[0])[
                    0, :, 0
                ]
            else:  # the integration held the integrand's own point values and integrals fixed
                held = scope.symbols_in(inner, Kind.FUNCTIONAL)
                _, columns, partials = model.graph.jacobian(inner, held)
                effects = [
                    scope.functional(Functional(p, None, meaning.stage)) for p in partials.tolist()
                ]
                values = functional_values(
                    model, self.source.trajectory, np.array(effects, np.int32)
                )
                change = self.quadratures[self.integrals.index(symbol)].copy()
                for column, effect in zip(columns, effects, strict=True):
                    change += values[effect] * self.known[int(held[column])]
            self.known[symbol] = change

    def _dynamics(self, stage: int, rates: Ints, varying: Ints) -> Dynamics:
        graph, meanings = self.model.graph, [self.meanings[s] for s in self.integrals]
        integrands = [m.expression if m.stage in (None, stage) else ZERO for m in meanings]
        held = graph.substitute(
            integrands, list(self.values), graph.constants(list(self.values.values()))
        )
        model, inputs = self.reduction.model, self.scenario.inputs

        def build() -> Dynamics:
            return Dynamics(
                model, stage, integrands=held, observed=rates, varying=varying, inputs=inputs
            )

        key = ("sensitivities", stage, held.tobytes(), rates.tobytes(), varying.tobytes())
        return build() if (inputs >= 0).any() else model.keep(key, build)

    def _integrate(self) -> None:
        model, scenario, source = self.reduction.model, self.scenario, self.source
        states, unknowns = len(model.states), len(model.states) + len(model.algebraics)
        kept = np.r_[:states, states + self.reduction.kept]
        moves = self._fixed_changes([model.phases[0].start, *(phase.end for phase in model.phases)])
        clock = len(model.fixed) + np.array([1, 2] if moves.any() else [], int)
        rates = self.symbols[model.graph.kinds_of(self.symbols) == Kind.RATE]
        listed = np.r_[
            model.states.nodes, model.algebraics.nodes, [-1] * len(self.integrals), rates
        ]
        rows = [listed.tolist().index(symbol) for symbol in self.symbols.tolist()]
        extras = max(len(listed), 1) - unknowns
        values = np.r_[source.trajectory.curves.values[kept, 0, 0], np.zeros(extras)]
        changes = np.pad(starting_values(scenario, self.seeds)[1][kept], ((0, extras), (0, 0)))
        own_sizes = np.abs([self.values[s] for s in self.integrals])
        sizes = np.r_[source.sizes[kept], own_sizes, np.ones(extras - len(own_sizes))]
        integrator = source.integrator
        if len(rates) and integrator.name == "RK45":
            integrator = Radau(integrator.rtol, integrator.atol)
        for stage, jump in enumerate(self.jumps):
            # A switch that moves with a parameter is not a stop: it has to be found, and jumped at.
            mesh = scenario.mesh(stage, with_switches=False)
            if jump is not None:
                self._resolve_functionals(jump)
                values[:states] = evaluate(self.model, source.trajectory, jump, mesh[:1])[:, 0]
                changes[:states] = self._total(jump, mesh[:1], moves[stage])[:, :, 0]
            dynamics = self._dynamics(stage, rates, np.r_[self.columns, clock])
            edges = np.zeros((len(mesh), len(self.columns)))
            edges[[0, -1]] = moves[stage : stage + 2]
            for k in range(len(mesh) - 1):
                sizes = np.maximum(sizes, np.abs(values))
                options = integrator._options(np.where(sizes > 0, sizes, 1.0), MOST_STEPS)
                run = _core.integrate.Run(options, 0.0, 1.0, 0.0, 0.05, False)
                run.state, run.sensitivities, run.output_rows = values, changes, rows or [0]
                self._run_piece(run, dynamics, mesh[k : k + 2], edges[k : k + 2])
                values, changes = run.final()
                changes = changes.reshape(len(values), -1)
            self.quadratures = changes[unknowns:][: len(self.integrals)]

    def _run_piece(
        self, run: _core.integrate.Run, dynamics: Dynamics, ends: Floats, edges: Floats
    ) -> None:
        """Integrate between two times that move at the rates `edges`, and keep the outputs."""
        scenario, curves = self.scenario, self.source.trajectory.curves
        first, last = np.searchsorted(self.times, ends + curves.resolution, "right")
        first = 0 if ends[0] == curves.mesh[0] else first
        last = len(self.times) if ends[1] == curves.mesh[-1] else last
        length = max(ends[1] - ends[0], 1e-14 * np.ptp(scenario.boundaries))
        # Just short of a time, so that a jump there has not happened yet.
        shares = (self.times[first:last] - ends[0] - curves.resolution) / length
        run.times = shares = np.where(self.times[first:last] >= ends[1], 1.0, np.clip(shares, 0, 1))
        parameters = dynamics.parameter_rows(scenario.fixed, ends, scenario.levels)
        parameters[:, dynamics.length] = length
        run.parameters, run.keeps_steps = parameters, False
        seeds = np.vstack([self.seeds[self.columns], edges[0], edges[1] - edges[0]])
        run.seeds = seeds[: len(dynamics.varying)]
        typical = np.r_[self.model.parameters.scale, self.model.constants.scale][self.columns]
        typical = np.where(np.isnan(typical), np.abs(scenario.fixed[self.columns]), typical)
        run.direction_sizes = np.where(typical > 0, typical, 1.0)
        run.execute(dynamics.core)
        if run.outcome.status != Status.DONE:
            why = explain(run.outcome, ends[0] + length * run.outcome.time, dynamics.names)
            raise ModelError(f"the sensitivities could not be integrated: {why}")
        if len(self.symbols):
            self.changes[first:last] = run.take_outputs()[1].reshape(-1, *self.changes.shape[1:])
        self.drifts[first:last] = edges[0] + shares[:, None] * (edges[1] - edges[0])
