"""Optimal control and parameter estimation of differential-algebraic systems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, which keeps the import quick.
_EXPORTS = {
    "errors": ["ConvergenceWarning", "DataError", "ModelError"],
    "problem": ["Problem"],
    "model.variables": ["Free", "PiecewiseConstant", "PiecewiseLinear"],
    "model.functions": ["at", "der", "final", "initial", "integral", "where"],
    "model.tables": ["interp"],
    "model.external": ["external"],
    "methods": ["Collocation", "MultipleShooting", "SingleShooting"],
    "solvers.interior_point": ["InteriorPoint"],
    "solvers.reduced_sqp": ["ReducedSQP"],
    "solvers.sqp": ["SQP"],
    "solvers.ssqp": ["SSQP"],
    "solvers.qp": ["solve_qp"],
    "solvers.newton": ["inexact_newton"],
    "simulation.integrators": ["BDF", "RK45", "BackwardEuler", "Radau"],
    "simulation.ivp": ["solve_dae", "solve_ivp"],
    "bvp.solve": ["solve_bvp"],
    "results.solution": ["Solution"],
    "results.storage": ["load"],
    "data.table": ["read_table"],
    "estimation.fitting": ["fit"],
    "estimation.experiment": ["Experiment"],
    "estimation.result": ["Fit"],
    "studies": ["multistart", "sweep"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'dynopt_cpp' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"dynopt_cpp.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
