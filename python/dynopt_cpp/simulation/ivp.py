"""Initial value problems in the form of SciPy's `solve_ivp`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model import tracing
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.simulation import functions
from dynopt_cpp.simulation.ivp_request import Request, parse_request, vector, with_arguments
from dynopt_cpp.simulation.ivp_result import DenseOutput, IvpResult
from dynopt_cpp.simulation.outcomes import METHODS, Names, Status, check_structure, explain

_KINDS = (Kind.TIME, Kind.STATE, Kind.RATE)
_MOST_STEPS = 10_000_000
_MOST_STORED = 200_000_000  # numbers in a result
_MOST_CHATTERING_STEPS = 50_000
_SUCCESS = {
    Status.DONE: "The solver successfully reached the end of the integration interval.",
    Status.EVENT: "A termination event occurred.",
}


def solve_ivp(
    fun: Callable[..., Any],
    t_span: Sequence[float],
    y0: ArrayLike,
    method: Any = "RK45",
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: Sequence[Any] | None = None,
    *,
    trace: bool = True,
    **options: Any,
) -> IvpResult:
    """Solve y' = fun(t, y), with the arguments and the result of `scipy.integrate.solve_ivp`.

    "RK45", "Radau" and "BDF" run in C++; other methods, and complex `y0`, go to SciPy. The options
    are `rtol`, `atol`, `first_step`, `max_step`, `jac`, `jac_sparsity`, and BDF's `max_order`.
    `fun` is traced where it can be and called back where it cannot; `result.traced` says which.
    Pass `trace=False` if it has side effects that matter.
    """
    method = _own_name(method)
    if not isinstance(method, str) or method not in METHODS or _suits_only_scipy(y0):
        from scipy.integrate import solve_ivp as theirs

        passed = (fun, t_span, y0, method, t_eval, dense_output, events, vectorized, args)
        return IvpResult(theirs(*passed, **options), traced=False)

    bound = with_arguments(fun, args, "fun")
    function = (lambda t, y: bound(t, y[:, None])) if vectorized else bound
    implicit = method != "RK45"
    jac, sparsity = (
        options.pop(name, None) if implicit else None for name in ("jac", "jac_sparsity")
    )
    request = parse_request(method, t_span, y0, t_eval, dense_output, events, args, options)
    if callable(jac):
        jac = with_arguments(jac, args, "jac")
    elif jac is not None:
        jac = functions.checked_matrix(jac, len(request.y0), "jac")
    start = request.span[0], request.y0

    def callbacks() -> _core.integrate.CallbackModel:
        return functions.ode_callbacks(function, jac, sparsity, start, request.atol, implicit)

    return _Solve(request, function, None).solve(trace, callbacks)


def solve_dae(
    residual: Callable[..., Any],
    t_span: Sequence[float],
    y0: ArrayLike,
    yp0: ArrayLike | None = None,
    method: str = "Radau",
    rtol: ArrayLike = 1e-6,
    atol: ArrayLike = 1e-9,
    *,
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    events: Any = None,
    args: Sequence[Any] | None = None,
    jac: Callable[..., Any] | None = None,
    trace: bool = True,
    **options: Any,
) -> IvpResult:
    """Solve residual(t, y, yp) = 0 by "Radau" (up to index 3) or "BDF" (up to index 2).

    Components of `y0` whose derivative occurs in the residual are held. The others, and `yp0`, are
    guesses that are made consistent. An event is `event(t, y)` or `event(t, y, yp)`, and `jac`
    returns the pair (dF/dy, dF/dyp). Everything else is as in `solve_ivp`.
    """
    if method not in ("Radau", "BDF"):
        raise ModelError(f"method in dy.solve_dae must be 'Radau' or 'BDF', not {method!r}")
    function = with_arguments(residual, args, "residual")
    options |= {"rtol": rtol, "atol": atol}
    request = parse_request(method, t_span, y0, t_eval, dense_output, events, args, options, True)
    y = request.y0
    slope = np.zeros_like(y) if yp0 is None else vector(yp0, "yp0", len(y))
    jacobian = None if jac is None else with_arguments(jac, args, "jac")

    def callbacks() -> _core.integrate.CallbackModel:
        return functions.dae_callbacks(function, jacobian, request.span, y, slope, request.atol)

    return _Solve(request, function, slope).solve(trace, callbacks)


def _own_name(method: Any) -> Any:
    """SciPy's classes stand for the methods of the same name."""
    if isinstance(method, type) and method.__module__.startswith("scipy."):
        return method.__name__ if method.__name__ in METHODS else method
    return method


def _suits_only_scipy(y0: Any) -> bool:
    try:
        return bool(np.iscomplexobj(y0))
    except ValueError:
        return False


class _Solve:
    """One request. Without an initial `slope`, `function` is the right-hand side of an ODE."""

    def __init__(self, request: Request, function: Callable[..., Any], slope: Floats | None):
        self.request, self.function, self.is_ode = request, function, slope is None
        self.slope = np.zeros(len(request.y0)) if slope is None else slope
        self._end = request.span[0], request.y0  # where the last run stopped

    def solve(self, trace: bool, callbacks: Callable[[], Any]) -> IvpResult:
        """Run on tapes if that is safe, and otherwise on callbacks."""
        traces = self._trace() if trace else []
        if traces:
            model = functions.traced_model(traces[0])
            result, status = self._run(model, traces)
            if status == Status.CHATTER and self.request.method == "RK45":
                # Short explicit steps can slide along a discontinuity, as they do in SciPy.
                sliding, _ = self._run(callbacks(), [], _MOST_CHATTERING_STEPS)
                return sliding if sliding.success else result
            if self._still_agree(traces):
                return result
        return self._run(callbacks(), [])[0]

    def _arguments(self, t: float, y: Floats) -> list[list[Any]]:
        """For the function, and for the events."""
        return [[t, y] if self.is_ode else [t, y, self.slope], [t, y, self.slope]]

    def _event_values(self, t: Any, y: Any, yp: Any) -> list[Any]:
        return [np.ravel(event(t, y, yp))[0] for event in self.request.events or ()]

    def _trace(self) -> list[tracing.Trace]:
        """All or none, since an event that cannot be traced may change what the function does."""
        request = self.request
        parts = [self.function, self._event_values][: 2 if request.events else 1]
        traces = []
        for part, arguments in zip(
            parts, self._arguments(request.span[0], request.y0), strict=False
        ):
            if (one := tracing.trace(part, arguments, _KINDS[: len(arguments)])) is None:
                return []
            traces.append(one)
        return traces if traces[0].outputs.size == len(request.y0) else []

    def _still_agree(self, traces: list[tracing.Trace]) -> bool:
        """A spot check far from the start, where the solution has really been."""
        pairs = zip(traces, self._arguments(*self._end), strict=False)
        return all(one.agrees(arguments) for one, arguments in pairs)

    def _names(self, model: Any, traces: list[tracing.Trace]) -> Names:
        return Names(
            "y[{}]".format,
            ("the equation for y[{}]" if self.is_ode else "residual[{}]").format,
            lambda k: functions.describe_node(traces[0], model.switch_sources[k]),
        )

    def _run(
        self, model: Any, traces: list[tracing.Trace], most_steps: int = _MOST_STEPS
    ) -> tuple[IvpResult, int]:
        request, names = self.request, self._names(model, traces)
        check_structure(model.description, request.method, names)
        keeps_steps = request.dense or request.t_eval is None
        if keeps_steps:
            most_steps = min(
                most_steps, _MOST_STORED // (len(request.y0) * (1 + 6 * request.dense))
            )
        options = _core.integrate.Options(
            METHODS[request.method], request.rtol, request.atol, 0.0, request.max_order, most_steps
        )
        run = _core.integrate.Run(
            options, *request.span, request.first_step, request.max_step, request.dense
        )
        run.state, run.slope, run.keeps_steps = request.y0, self.slope, keeps_steps
        run.times = request.span[:1] if request.t_eval is None else request.t_eval
        if request.events:
            run.event_function = traces[1].tape if traces else self._event_values
            run.event_kinds = request.event_kinds
        run.execute(model)
        outcome = run.outcome
        self._end = outcome.time, run.final()[0]
        status, counts = Status(outcome.status), outcome.counts
        result = IvpResult(
            message=_SUCCESS.get(status) or explain(outcome, outcome.time, names),
            success=status in _SUCCESS,
            status=int(status) if status in _SUCCESS else -1,
            **self._values(run),
            **self._events(run),
            nfev=counts["residuals"],
            njev=counts["jacobians"],
            nlu=counts["factorizations"],
            traced=bool(traces),
        )
        return result, status

    def _values(self, run: _core.integrate.Run) -> dict[str, Any]:
        request, size = self.request, len(self.request.y0)
        outputs = run.take_outputs()[0].reshape(-1, size)
        ends, states, coefficients = run.take_steps()
        first = outputs[0] if request.t_eval is None and len(outputs) else request.y0
        if not len(ends) and request.span[0] == request.span[1]:
            ends, states = np.array(request.span[1:]), first
        t = np.concatenate([request.span[:1], ends])
        dense = None
        if request.dense and len(coefficients):
            dense = DenseOutput(t, coefficients.reshape(len(ends), -1, size))
        elif request.dense:
            dense = DenseOutput(t[[0, 0]], first.reshape(1, 1, size))
        if request.t_eval is not None:
            return {"t": request.t_eval[: len(outputs)], "y": outputs.T, "sol": dense}
        return {"t": t, "y": np.concatenate([first, states]).reshape(-1, size).T, "sol": dense}

    def _events(self, run: _core.integrate.Run) -> dict[str, Any]:
        if self.request.events is None:
            return {"t_events": None, "y_events": None}
        found, kinds = run.occurrences(), range(len(self.request.events))
        return {
            "t_events": [np.array([t for event, t, _ in found if event == k]) for k in kinds],
            "y_events": [np.array([y for event, _, y in found if event == k]) for k in kinds],
        }
