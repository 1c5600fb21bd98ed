"""What `solve_ivp` and `solve_dae` return."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError


class IvpResult(dict[str, Any]):
    """SciPy's fields, as attributes and as keys, and `traced`: whether no callback ran."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError as error:
            raise AttributeError(name) from error

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __dir__(self) -> list[str]:
        return list(self)

    def __repr__(self) -> str:
        with np.printoptions(threshold=8, edgeitems=2, precision=4):
            lines = [f"{name:>9}: {value}" for name, value in self.items()]
        return "\n".join(line.replace("\n", "\n" + " " * 11) for line in lines)


class DenseOutput:
    """The solution at any time, like SciPy's `OdeSolution`. Beyond its ends it extrapolates."""

    def __init__(self, ts: Floats, coefficients: Floats) -> None:
        """`coefficients` is (steps, powers, variables), in the share of each step."""
        self.ts = ts
        self.t_min, self.t_max = sorted((float(ts[0]), float(ts[-1])))
        self.n_segments = len(coefficients)
        self._coefficients = coefficients

    def __call__(self, t: ArrayLike) -> Floats:
        """The values at a time, or a column for each of several times."""
        times = np.asarray(t, float)
        if times.ndim > 1:
            raise ModelError(f"t must be a time or a list of times, not of shape {times.shape}")
        sign = 1 if self.ts[-1] >= self.ts[0] else -1
        step = np.searchsorted(sign * self.ts[1:-1], sign * times)
        length = self.ts[step + 1] - self.ts[step]
        share = ((times - self.ts[step]) / np.where(length == 0, 1, length))[..., None]
        values = np.zeros(())
        for power in reversed(range(self._coefficients.shape[1])):
            values = values * share + self._coefficients[step, power]
        return values.T
