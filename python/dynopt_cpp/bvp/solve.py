"""`solve_bvp`: its arguments, the choice between tracing and calling back, and its result."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats
from dynopt_cpp.bvp.functions import (
    Conditions,
    Function,
    Kernel,
    Ode,
    Sizes,
    called_back,
    confirmed,
    traced,
)
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.variables import positive_number

_LEAST_TOL = 100 * float(np.finfo(float).eps)
_NOT_FINITE = 6
# The status and the message for each of the kernel's verdicts. Statuses 0 to 3 are SciPy's.
_OUTCOMES = (
    (0, "The algorithm converged to the desired accuracy."),
    (1, "The maximum number of mesh nodes is exceeded. The residual is largest near x = {x:.6g}."),
    (
        2,
        "A singular Jacobian encountered when solving the collocation system: the boundary "
        "conditions do not single out one solution near the guess.",
    ),
    (3, "The solver was unable to satisfy the boundary conditions to bc_tol."),
    (
        4,
        "The problem is ill-conditioned: it amplifies rounding errors about {condition:.0e} times, "
        "so no mesh can reach tol. A growing mode needs a condition at the end where it is large.",
    ),
    (5, "Newton's method found no solution near the guess, on any of the meshes tried."),
    (_NOT_FINITE, "{culprit} is not finite at the guess{place}; change the guess."),
    (1, "The solution cannot be resolved near x = {x:.6g}, where it seems to be singular."),
)


def solve_bvp(
    fun: Callable[..., Any],
    bc: Callable[..., Any],
    x: ArrayLike,
    y: ArrayLike,
    p: ArrayLike | None = None,
    S: ArrayLike | None = None,
    fun_jac: Callable[..., Any] | None = None,
    bc_jac: Callable[..., Any] | None = None,
    tol: float = 1e-3,
    max_nodes: int = 1000,
    verbose: int = 0,
    bc_tol: float | None = None,
    *,
    trace: bool = True,
) -> Any:
    """Solve `y' = fun(x, y, p) + S y / (x - a)` with `bc(y(a), y(b), p) = 0`.

    The arguments and the result's fields are those of `scipy.integrate.solve_bvp`. `fun` and `bc`
    are traced where they can be, which gives exact Jacobians, and otherwise called back;
    `trace=False` always calls back. The method is collocation at six Lobatto points.

    Success means that the relative residuals and also the estimated error `|dy| / (1 + |y|)` are
    below `tol`. Beyond SciPy's, `status` may be 4 (ill-conditioned), 5 (Newton's method failed) or
    6 (not finite at the guess). The result also has `error` and `condition`, estimates that are
    NaN if the solve did not get that far, and `traced`.
    """
    mesh, guess, parameters, sizes = _checked_start(x, y, p)
    for name, given in {"fun": fun, "bc": bc, "fun_jac": fun_jac, "bc_jac": bc_jac}.items():
        if not callable(given) and (given is not None or "jac" not in name):
            raise ModelError(f"{name} must be callable, not {given!r}")
    singular = None if S is None else _finite(S, "S", sizes.dtype, 2)
    if singular is not None and singular.shape != (sizes.states,) * 2:
        raise ModelError(f"S must have shape {(sizes.states,) * 2}, not {singular.shape}")
    if verbose not in (0, 1, 2):
        raise ModelError(f"verbose must be 0, 1 or 2, not {verbose!r}")
    limits = _checked_limits(tol, bc_tol, max_nodes)
    functions: list[Function] = [
        Ode(fun, fun_jac, singular, mesh[0], sizes),
        Conditions(bc, bc_jac, sizes),
    ]
    start = _inputs(mesh, guess, parameters)

    def run(tapes: Sequence[Kernel | None]) -> _core.linalg.BvpResult:
        if verbose == 2:
            print(f"{'nodes':>8} {'residual':>12} {'bc residual':>12}")
        report = _print_mesh if verbose == 2 else lambda *_: None
        ode, conditions = (
            tape or called_back(function, inputs)
            for tape, function, inputs in zip(tapes, functions, start, strict=True)
        )
        return _core.linalg.solve_bvp(ode, conditions, mesh, guess.T, parameters, *limits, report)

    with np.errstate(all="ignore"):  # trial steps may leave the functions' domains
        tapes = (
            list(map(traced, functions, start)) if trace and sizes.dtype is float else [None] * 2
        )
        tapes = list(map(confirmed, tapes, functions, start))
        found = run(tapes)
        if any(tapes) and np.isfinite(found.slopes).all():
            end = _inputs(found.mesh, *_at_nodes(found, sizes))
            if list(map(bool, map(confirmed, tapes, functions, end))) != list(map(bool, tapes)):
                tapes = [None] * 2
                found = run(tapes)
        result = _result(found, sizes, all(tapes))
        if result.status == _NOT_FINITE:
            result.message = result.message.format(**_not_finite(functions, start))
    if verbose:
        outcome = "Solved in" if result.success else "Stopped after"
        print(f"{outcome} {result.niter} iterations on {len(result.x)} nodes. {result.message}")
    return result


def _finite(value: Any, name: str, dtype: type, dimensions: int) -> Any:
    try:
        if dtype is float and np.iscomplexobj(value):
            raise TypeError("it is complex")
        array: Any = np.array(value, dtype)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be an array of {dtype.__name__} numbers: {error}") from error
    if array.ndim != dimensions:
        raise ModelError(f"{name} must be {dimensions}-dimensional, but has shape {array.shape}")
    if not np.isfinite(array).all():
        raise ModelError(f"{name} holds a number that is not finite")
    return array


def _checked_start(x: Any, y: Any, p: Any) -> tuple[Floats, Floats, Floats, Sizes]:
    """The mesh, and the guesses for y and p as real numbers."""
    mesh, guess = _finite(x, "x", float, 1), _finite(y, "y", complex, 2)
    if len(mesh) < 2 or (np.diff(mesh) <= 0).any():
        raise ModelError("x must be strictly increasing, with at least two nodes")
    if guess.shape[1] != len(mesh) or not len(guess):
        raise ModelError(
            f"y must have a row for each state and {len(mesh)} columns, not shape {guess.shape}"
        )
    dtype = complex if np.iscomplexobj(y) else float
    parameters = _finite([] if p is None else p, "p", dtype, 1)
    sizes = Sizes(len(guess), len(parameters), dtype)
    return (
        mesh,
        sizes.split(guess if dtype is complex else guess.real),
        sizes.split(parameters),
        sizes,
    )


def _checked_limits(tol: float, bc_tol: float | None, max_nodes: float) -> tuple[float, float, int]:
    tol = positive_number(tol, "tol")
    if tol < _LEAST_TOL:
        warnings.warn(f"tol is too small, and is raised to {_LEAST_TOL:.2e}", stacklevel=3)
        tol = _LEAST_TOL
    bc_tol = tol if bc_tol is None else positive_number(bc_tol, "bc_tol")
    most = 10**7  # keeps the kernel's indices in range
    return (
        tol,
        bc_tol,
        most if max_nodes == np.inf else int(min(positive_number(max_nodes, "max_nodes"), most)),
    )


def _inputs(mesh: Floats, y: Floats, p: Floats) -> list[Floats]:
    """For the differential equation, and for the boundary conditions."""
    along = np.concatenate([mesh[None], y, p[:, None].repeat(len(mesh), axis=1)])
    return [along, np.concatenate([y[:, 0], y[:, -1], p])[:, None]]


def _print_mesh(nodes: int, residual: float, bc_residual: float) -> None:
    print(f"{nodes:8} {residual:12.2e} {bc_residual:12.2e}")


def _at_nodes(found: _core.linalg.BvpResult, sizes: Sizes) -> tuple[Floats, Floats]:
    """The values of y at the mesh nodes, and of p."""
    unknowns = found.unknowns
    count = len(unknowns) - sizes.parts * sizes.parameters
    at_points = unknowns[:count].reshape(-1, sizes.parts * sizes.states).T
    return at_points[:, :: _core.linalg.BVP_STEPS].copy(), unknowns[count:].copy()


def _result(found: _core.linalg.BvpResult, sizes: Sizes, was_traced: bool) -> Any:
    from scipy.interpolate import PPoly
    from scipy.optimize import OptimizeResult

    mesh, residuals, states = found.mesh, found.residuals, sizes.parts * sizes.states
    y, p = _at_nodes(found, sizes)
    coefficients: Any = found.coefficients.view(sizes.dtype).reshape(
        -1, len(residuals), sizes.states
    )
    status, message = _OUTCOMES[found.verdict]
    if status != _NOT_FINITE:
        worst = residuals.argmax()
        message = message.format(x=mesh[worst : worst + 2].mean(), condition=found.condition_number)
    return OptimizeResult(
        sol=PPoly.construct_fast(coefficients, mesh, extrapolate=True, axis=1),
        p=sizes.joined(p) if sizes.parameters else None,
        x=mesh,
        y=sizes.joined(y),
        yp=sizes.joined(found.slopes.reshape(states, -1)[:, :: _core.linalg.BVP_STEPS].copy()),
        rms_residuals=residuals,
        niter=found.meshes,
        status=status,
        message=message,
        success=status == 0,
        error=found.error,
        condition=found.condition_number,
        traced=was_traced,
    )


def _not_finite(functions: list[Function], start: list[Floats]) -> dict[str, str]:
    """What is not finite at the guess, and where."""
    slopes, conditions = (f.values(i) for f, i in zip(functions, start, strict=True))
    if len(nodes := np.flatnonzero(~np.isfinite(slopes).all(axis=0))):
        return {"culprit": "fun", "place": f" for x = {start[0][0, nodes[0]]:.6g}"}
    if not np.isfinite(conditions).all():
        return {"culprit": "bc", "place": ""}
    return {"culprit": "A derivative, or fun between the nodes,", "place": ""}
