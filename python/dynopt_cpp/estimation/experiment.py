"""One run of a process, as the user describes it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.variables import numbers


@dataclass(frozen=True, eq=False)
class Experiment:
    """Measurements, with the conditions under which they were taken.

    `data` is a path, a DataFrame or a mapping of columns. `constants` changes the problem's
    constants for this run, and `tf` its final time. `inputs` gives each control as a number, a
    function of time, an expression of `p.t`, or the name of a column of `data`.
    """

    data: Any
    constants: Mapping[Any, Any] | None = None
    inputs: Mapping[Any, Any] | None = None
    tf: float | None = None

    def __post_init__(self) -> None:
        for name, given in (("constants", self.constants), ("inputs", self.inputs)):
            if given is not None and not isinstance(given, Mapping):
                raise ModelError(f"{name} in dy.Experiment must map names to values, not {given!r}")
        if self.tf is not None:
            numbers(self.tf, (), "tf in dy.Experiment")
