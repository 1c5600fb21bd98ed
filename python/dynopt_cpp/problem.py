"""The `Problem`: what the user states, and the calls that solve and simulate it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dynopt_cpp.model.builder import ProblemBuilder
from dynopt_cpp.model.freeze import freeze
from dynopt_cpp.model.statement import Model


class Problem(ProblemBuilder):
    """A dynamic optimization problem on the horizon from `t0` to `tf`.

    `tf` is a number or `dy.Free(guess, bounds=...)`.
    """

    _frozen: tuple[int, Model] | None = None

    @property
    def _model(self) -> Model:
        """The model as stated now. It keeps its set-up until something more is stated."""
        if self._frozen is None or self._frozen[0] != self._record.version:
            self._frozen = (self._record.version, freeze(self._record))
        return self._frozen[1]

    def simulate(
        self,
        values: Mapping[Any, Any] | None = None,
        integrator: Any = None,
        *,
        constants: Mapping[Any, Any] | None = None,
        t_eval: Any = None,
    ) -> Any:
        """Integrate the model from its initial values.

        `values` gives each control a number or a function of time, and each parameter a number.
        """
        from dynopt_cpp.simulation.simulate import simulate

        return simulate(self._model, values, integrator, constants, t_eval)
