"""What a worker does, and how the model travels to it and the solutions back."""

import io
import os
import pickle
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.statement import Model
from dynopt_cpp.parallel.starts import Start
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.run import Run
from dynopt_cpp.solving import solve

_KEPT_JOBS = 4
_unpacking = threading.Lock()


class Case(NamedTuple):
    """One solve: constants by name, and a random start or None for the job's guess."""

    constants: Mapping[str, Any]
    start: Start | None = None


class Failure(NamedTuple):
    """A case that gave no solution. `is_fault` marks a ModelError."""

    status: str
    message: str
    is_fault: bool = False


Result = Solution | Failure


@dataclass(frozen=True)
class Job:
    """Solves cases when called. Threads share it; another process gets it as a `_Parcel`."""

    model: Model
    method: Any
    solver: Any
    guess: Any
    limits: dict[str, Any]  # the arguments of a `Run`
    cancelled: threading.Event = field(default_factory=threading.Event)

    def __call__(self, cases: list[Case]) -> list[Result]:
        """The result of each case. One that raises does not stop the next."""
        return [self._solve(case) for case in cases]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (self._packed,)

    def received(self, reply: list[Result] | bytes) -> list[Result]:
        """The results in a worker's reply, attached to this process's model."""
        if not isinstance(reply, bytes):
            return reply
        return list(_Unpickler(reply, self.model).load())

    def _solve(self, case: Case) -> Result:
        if self.cancelled.is_set():
            return Failure("interrupted", "the study was interrupted")
        try:
            guess = self.guess if case.start is None else case.start.guess(self.model)
            run = Run(**self.limits)
            return solve(self.model, self.method, self.solver, run, guess, case.constants)
        except ModelError as error:
            return Failure("evaluation_error", str(error), is_fault=True)
        except Exception as error:  # from the user's own functions
            return Failure("evaluation_error", f"{type(error).__name__}: {error}")

    @cached_property
    def _packed(self) -> bytes:
        # The random tag keeps workers from confusing two studies.
        parts = os.urandom(8), self.model, self.method, self.solver, self.guess, self.limits
        try:
            return _dumps(parts)
        except Exception as error:
            raise ModelError(
                f"the problem cannot be sent to other processes ({error}); define its guesses, "
                "external functions and callback at the top level of a module, install "
                "cloudpickle, or use threads"
            ) from error


@dataclass(frozen=True, repr=False)
class _Parcel:
    """A job in another process, which unpacks it, and so sets its model up, only once."""

    packed: bytes

    def __call__(self, cases: list[Case]) -> bytes:
        with _unpacking:
            job = _unpacked(self.packed)
        return _dumps(job(cases), known=job.model)


@lru_cache(maxsize=_KEPT_JOBS)
def _unpacked(packed: bytes) -> Job:
    try:
        return Job(*pickle.loads(packed)[1:])
    except Exception as error:
        raise ModelError(
            f"a worker cannot load the problem ({error!r}); it needs the same packages and modules"
        ) from error


def _dumps(value: Any, known: Model | None = None) -> bytes:
    """A pickle, with lambdas if cloudpickle is there, and without a model that the other side has."""
    try:
        from cloudpickle import Pickler
    except ImportError:
        from pickle import Pickler

    class Sparing(Pickler):
        def persistent_id(self, part: Any) -> str | None:
            return "model" if known is not None and part is known else None

    stream = io.BytesIO()
    Sparing(stream, pickle.HIGHEST_PROTOCOL).dump(value)
    return stream.getvalue()


class _Unpickler(pickle.Unpickler):
    def __init__(self, reply: bytes, model: Model) -> None:
        super().__init__(io.BytesIO(reply))
        self._model = model

    def persistent_load(self, name: Any) -> Model:
        return self._model
