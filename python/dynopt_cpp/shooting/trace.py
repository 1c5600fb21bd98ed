"""The curves of a shooting program's integrations."""

from functools import cached_property

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.shooting.layout import Layout
from dynopt_cpp.shooting.outer import ranks
from dynopt_cpp.shooting.sizes import read

_CHUNK = 1_000_000  # values read at once


class Trace:
    """The integrator's steps: step k covers its piece, `pieces[k]`, from `begins[k]` to `ends[k]`.

    `times` has the boundaries of the pieces in real time.
    """

    def __init__(
        self, layout: Layout, parameters: Floats, counts: Ints, ends: Floats, polynomials: Floats
    ) -> None:
        formulation = self._formulation = layout.formulation
        model, fixed = layout.model, parameters[0, : formulation.origin].copy()
        self.pieces, self.ends = np.arange(layout.pieces).repeat(counts), ends
        self.begins = np.where(ranks(counts) == 0, 0.0, np.roll(ends, 1))
        given = model.parameters
        self._fixed = (
            np.clip(fixed[: len(given)], given.lower, given.upper),
            layout.horizon.constants,
        )
        boundaries = np.maximum.accumulate(model.boundaries(self._fixed[0]))
        self.times = layout.horizon.times(layout.mesh, boundaries)
        polynomials = polynomials.reshape(len(ends), -1, formulation.dynamics[0].size)
        curves = self._curves(polynomials[..., : len(formulation.solved)], parameters)
        self._integrated = Trajectory({}, curves, fixed, boundaries)

    def mesh(self, pieces: Ints, ends: Floats) -> Floats:
        """t0, and the real times at those shares of those pieces."""
        first, last = self.times[pieces], self.times[pieces + 1]
        reached = np.minimum(first + ends * (last - first), last)
        return np.append(self.times[0], np.where(ends == 1, last, reached))

    def read(self, nodes: Ints, steps: Ints, places: Floats) -> Floats:
        """Nodes of the model (first axis) at places in steps."""
        formulation, values = self._formulation, np.empty((len(nodes), len(steps)))
        nodes, stride = (
            formulation.plain(nodes),
            1 + _CHUNK // (len(nodes) + len(formulation.inner.instant)),
        )
        for first in range(0, len(steps), stride):
            part = slice(first, first + stride)
            values[:, part] = read(
                formulation.inner, nodes, self._integrated, np.zeros(0), steps[part], places[part]
            )
        return values

    @cached_property
    def trajectory(self) -> Trajectory:
        """All the model's variables, those that were eliminated too."""
        formulation, curves = self._formulation, self._integrated.curves
        model, nodes, count = formulation.model, curves.nodes, len(self.ends)
        if len(formulation.solved) < formulation.unknowns:
            every = np.r_[model.states.nodes, model.algebraics.nodes, model.controls.nodes]
            values = self.read(every, np.arange(count).repeat(len(nodes)), np.tile(nodes, count))
            curves = Piecewise(curves.mesh, nodes, values.reshape(len(every), count, len(nodes)))
        return Trajectory.of(model, curves, *self._fixed)

    def _curves(self, polynomials: Floats, parameters: Floats) -> Piecewise:
        formulation, powers = self._formulation, np.arange(polynomials.shape[1])
        nodes = (1 - np.cos(np.pi * powers / powers[-1])) / 2
        clock = self.begins[:, None] + (self.ends - self.begins)[:, None] * nodes
        levels = parameters[self.pieces, formulation.coefficients :]
        levels = levels.reshape(len(clock), -1, formulation.degree + 1).transpose(0, 2, 1)
        controls = clock[..., None] ** np.arange(formulation.degree + 1) @ levels
        values = np.concatenate([nodes[:, None] ** powers @ polynomials, controls], axis=2)
        return Piecewise(self.mesh(self.pieces, self.ends), nodes, values.transpose(2, 0, 1))
