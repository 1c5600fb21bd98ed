from collections.abc import Sequence

from dynopt_cpp.arrays import Floats, Ints
from numpy.typing import ArrayLike

from .expr import Graph
from .nlp import Program, Structure

def lagrange(nodes: ArrayLike, places: ArrayLike, /) -> Floats: ...
def locate(
    mesh: Floats, t: ArrayLike, resolution: float, after: bool, /
) -> tuple[Ints, Floats]: ...
def read(
    values: Floats, nodes: Floats, pieces: Ints, places: Floats, slopes: bool, /
) -> Floats: ...

class Basis:
    nodes: Floats
    weights: Floats
    differentiation: Floats
    def __init__(self, radau: bool, points: int, /) -> None: ...

class Kernel:
    entries: int
    def __init__(
        self,
        graph: Graph,
        variables: ArrayLike,
        data: ArrayLike,
        objective: int,
        rows: ArrayLike,
        /,
    ) -> None: ...

class Assembly(Program):
    def __init__(
        self,
        labels: Structure,
        blocks: Sequence[tuple[Kernel, Ints, Ints, Ints]],
        data_size: int,
        /,
    ) -> None:
        """A block has the places of variables, data and rows, with a row for each use."""

    def set_data(self, data: Floats, /) -> None: ...
    def set_scaling(
        self, offsets: Floats, variables: Floats, rows: Floats, objective: float, /
    ) -> None: ...
