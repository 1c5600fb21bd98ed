"""The user's functions as the kernel takes them: real, on stacked inputs, with a Jacobian pattern."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.expression import nodes_of, wrap
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.scope import Kind, Scope

Evaluate = Callable[[Floats], Floats]  # from (inputs, points) to (outputs, points)


class Kernel(NamedTuple):
    """A function for the C++ solver, which takes differences if there are no `derivatives`."""

    values: Evaluate
    derivatives: Evaluate | None
    rows: Ints
    columns: Ints


@dataclass(frozen=True)
class Sizes:
    """The numbers of states and parameters. A complex number is two real ones, side by side."""

    states: int
    parameters: int
    dtype: type

    @property
    def parts(self) -> int:
        """The real numbers in each of the user's."""
        return 2 if self.dtype is complex else 1

    def joined(self, real: Any) -> Any:
        """The user's numbers from ours, along the first axis."""
        return real[::2] + 1j * real[1::2] if self.dtype is complex else real

    def split(self, values: Any) -> Any:
        """Our numbers from the user's, along the first axis."""
        if self.dtype is not complex:
            return values
        return np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])

    def checked(self, returned: Any, shape: tuple[int, ...], name: str) -> Any:
        """What a user's function returned, as an array of this shape."""
        try:
            values = np.asarray(returned)
            if values.dtype.kind == "c" and self.dtype is not complex:
                raise TypeError("it is complex, but the guess y is not")
            values = values.astype(self.dtype, copy=False)
        except (TypeError, ValueError) as error:
            raise ModelError(f"{name} must return an array of shape {shape}: {error}") from error
        if values.shape != shape:
            raise ModelError(f"{name} must return an array of shape {shape}, not {values.shape}")
        return values

    def entries(self, blocks: Sequence[Any]) -> Floats:
        """The Jacobian's entries, row by row, from blocks of shape (rows, columns, points)."""
        whole = np.concatenate(blocks, axis=1)
        if self.dtype is complex:  # the functions are analytic
            both = np.stack([whole, 1j * whole], axis=2)
            whole = self.split(both.reshape(len(whole), -1, whole.shape[-1]))
        return whole.reshape(-1, whole.shape[-1])


class Ode:
    """`fun` with its singular term. The inputs are x, y and p."""

    def __init__(self, fun: Any, jac: Any, singular: Floats | None, a: float, sizes: Sizes) -> None:
        self._fun, self._jac, self._singular, self._a, self._sizes = fun, jac, singular, a, sizes
        self.outputs = sizes.parts * sizes.states
        self.has_jacobian = jac is not None
        self.first_unknown = 1
        if singular is not None:
            # Where S y = 0, the limit of y' = S y / (x - a) + f at a is y' = S y' + f.
            self._at_start = np.linalg.pinv(np.eye(sizes.states) - singular)

    def _arguments(self, inputs: Any) -> list[Any]:
        y, p = inputs[1 : 1 + self.outputs], inputs[1 + self.outputs :, 0]
        return [inputs[0], *map(self._sizes.joined, (y, p) if len(p) else (y,))]

    def _with_singular_term(self, inputs: Any, slopes: Any) -> Any:
        if self._singular is None:
            return slopes
        x, y, *_ = self._arguments(inputs)
        return np.where(
            x == self._a, self._at_start @ slopes, slopes + self._singular @ y / (x - self._a)
        )

    def symbolic(self, inputs: Any) -> Any:
        """The slopes for one column of inputs, which may be expressions."""
        slopes = self._fun(*self._arguments(inputs.copy()))
        if self._singular is None:
            return slopes
        return self._with_singular_term(inputs, np.vstack(list(slopes)))

    def values(self, inputs: Floats) -> Any:
        """The slopes."""
        sizes = self._sizes
        returned = self._fun(*self._arguments(inputs.copy()))
        slopes = sizes.checked(returned, (sizes.states, inputs.shape[1]), "fun")
        return sizes.split(self._with_singular_term(inputs, slopes))

    def derivatives(self, inputs: Floats) -> Floats:
        """All entries of the Jacobian, from `fun_jac`."""
        sizes, x = self._sizes, inputs[0]
        returned = self._jac(*self._arguments(inputs.copy()))
        widths = [sizes.states, sizes.parameters] if sizes.parameters else [sizes.states]
        parts = _several(returned, 2, "fun_jac") if sizes.parameters else [returned]
        blocks = [
            sizes.checked(part, (sizes.states, width, len(x)), "fun_jac").copy()
            for part, width in zip(parts, widths, strict=True)
        ]
        if self._singular is not None:
            start = x == self._a
            blocks[0][..., ~start] += self._singular[..., None] / (x[~start] - self._a)
            for block in blocks:
                block[..., start] = np.tensordot(self._at_start, block[..., start], 1)
        return sizes.entries(blocks)


class Conditions:
    """`bc`. The inputs are y(a), y(b) and p, in a single column."""

    def __init__(self, bc: Any, jac: Any, sizes: Sizes) -> None:
        self._bc, self._jac, self._sizes = bc, jac, sizes
        self._count = sizes.states + sizes.parameters
        self.outputs = sizes.parts * self._count
        self.has_jacobian = jac is not None
        self.first_unknown = 0

    def _arguments(self, inputs: Any) -> list[Any]:
        ends, n = self._sizes.joined(inputs[:, 0].copy()), self._sizes.states
        return [ends[:n], ends[n : 2 * n], ends[2 * n :]][: 3 if self._sizes.parameters else 2]

    def symbolic(self, inputs: Any) -> Any:
        """The residuals for inputs that may be expressions."""
        return self._bc(*self._arguments(inputs))

    def values(self, inputs: Floats) -> Any:
        """The residuals, as a column."""
        residuals = self._sizes.checked(self.symbolic(inputs), (self._count,), "bc")
        return self._sizes.split(residuals[:, None])

    def derivatives(self, inputs: Floats) -> Floats:
        """All entries of the Jacobian, from `bc_jac`."""
        arguments = self._arguments(inputs)
        parts = _several(self._jac(*arguments), len(arguments), "bc_jac")
        return self._sizes.entries(
            [
                self._sizes.checked(part, (self._count, len(argument)), "bc_jac")[..., None]
                for part, argument in zip(parts, arguments, strict=True)
            ]
        )


Function = Ode | Conditions


def _several(returned: Any, count: int, name: str) -> list[Any]:
    if not np.iterable(returned) or len(parts := list(returned)) != count:
        raise ModelError(f"{name} must return {count} arrays, one for each argument but x")
    return parts


def called_back(function: Function, inputs: Floats) -> Kernel:
    """The function as it is, with a full Jacobian."""
    first = function.first_unknown
    rows, columns = np.indices((function.outputs, len(inputs) - first)).reshape(2, -1)
    derivatives = function.derivatives if function.has_jacobian else None
    return Kernel(function.values, derivatives, rows, columns + first)


def traced(function: Function, inputs: Floats) -> Kernel | None:
    """Tapes for the function at one point and for its exact Jacobian, still to be `confirmed`."""
    scope, first = Scope(), function.first_unknown
    graph = scope.graph
    symbols = graph.symbols(len(inputs), Kind.STATE)
    try:
        outputs = nodes_of(scope, function.symbolic(wrap(scope, symbols[:, None]))).ravel()
        values = Tape(graph, symbols, outputs)
    except Exception:  # whatever went wrong, calling back gives the answer or the true error
        return None
    if outputs.size != function.outputs:
        return None
    rows, columns, nodes = graph.jacobian(outputs, symbols[first:])
    return Kernel(values, Tape(graph, symbols, nodes), rows, columns + first)


def confirmed(kernel: Kernel | None, function: Function, inputs: Floats) -> Kernel | None:
    """The kernel, if a real call agrees with it. It does not if a function couples its points."""
    real = function.values(inputs)
    if kernel is None or ((values := kernel.values(inputs)) == real).all():
        return kernel
    # Terms that cancel leave rounding far above the result's own size; a nudge measures it.
    nearby = kernel.values(inputs * (1 + 1e-9 * np.cos(np.arange(len(inputs)))[:, None]))
    close = abs(values - real) <= 1e-10 * abs(real) + abs(nearby - values).max(axis=1)[:, None]
    return kernel if (close | (values == real)).all() else None
