"""From the elements' own errors to the error of the whole solution.

Errors of single elements add up and grow along the horizon. By how much shows in the step from one
mesh to the next: that step is the true error of the coarser, whose estimate is known.
"""

from dataclasses import dataclass, replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.mesh.estimate import as_whole
from dynopt_cpp.mesh.trial import Trial
from dynopt_cpp.model.statement import Model

_WIDESPREAD = 0.02  # of the horizon
_STALL = 6  # meshes; a layer much thinner than its element takes several to be found
_REGRETTED = 0.1  # of the accuracy; a missing arc costs the objective far less than the states


@dataclass(frozen=True)
class Verdict:
    """The estimated errors of a trial: each element's own, and the factor by which they grow."""

    trial: Trial
    local: Floats
    growth: float = 1.0
    refuted: bool = False  # the plan holds a limit that the optimum leaves
    history: tuple[float, ...] = ()  # the errors on the meshes before
    futile: int = 0  # refinements that have changed neither the objective nor the roughness

    @property
    def errors(self) -> Floats:
        """By element, scaled so that the largest is the error of the whole."""
        return self.local * self.growth

    @property
    def error(self) -> float:
        """Of the whole solution."""
        return float(self.local.max() * self.growth)

    @property
    def has_stalled(self) -> bool:
        """Whether the last few meshes have together not halved the error."""
        errors = [*self.history, self.error]
        return len(errors) > _STALL and min(errors[-_STALL:]) > 0.5 * min(errors[:-_STALL])

    def scaled_to(self, error: float) -> "Verdict":
        """The verdict with that error of the whole."""
        local = np.maximum(self.local, 1e-6 * error + 1e-300)
        return replace(self, local=local, growth=error / local.max())

    def raised(self, measured: Floats) -> "Verdict":
        """The verdict in the light of the states' errors as measured, up to each element."""
        error = float(measured.max())
        if error <= self.error:
            return self
        gains = np.diff(np.maximum.accumulate(measured), prepend=0.0)
        if gains.max() > max(0.2 * error, 2 * self.error):  # the estimate missed something there
            return replace(self, local=np.maximum(self.local, as_whole(gains) / self.growth))
        return self.scaled_to(error)


def _has_choice(model: Model) -> bool:
    """Whether the equations and conditions may leave the solution open."""
    return len(model.controls) > 0 or (len(model.parameters) > 0 and model.objective is not None)


def judge(trial: Trial, earlier: Verdict | None, accuracy: float, tol: float) -> Verdict:
    """The verdict on a trial, given that on the one it was refined from."""
    local, growth, futile = np.maximum(trial.errors, trial.roughness), 1.0, 0
    history = () if earlier is None else (*earlier.history, earlier.error)
    if earlier is not None:
        states, objective = trial.distance(earlier.trial)
        growth = max(1.0, max(states, objective) / max(earlier.local.max(), 1e-3 * accuracy))
        # States that differ at no cost are all optimal, as far as the solver can tell. That raises
        # the estimate, but calls for no finer mesh.
        if _has_choice(trial.model) and objective <= max(10 * tol, 0.1 * accuracy):
            rough, before = trial.roughness.max(), earlier.trial.roughness.max()
            futile = earlier.futile + (rough > 0.5 * before)
            if (rough <= accuracy * 10 ** min(futile, 2) and futile) or _is_undetermined(
                trial, before, accuracy
            ):
                local = np.maximum(trial.errors, trial.roughness * min(0.5 * accuracy / rough, 1.0))
            growth = max(1.0, min(growth, 0.5 * accuracy / max(local.max(), 1e-300)))

    regrets = trial.regrets.max(axis=0) / _REGRETTED
    regret, others = regrets.max(), max(accuracy, local.max())
    persists = earlier is not None and trial.regrets.max() > 0.5 * earlier.trial.regrets.max()
    floor = max(accuracy, trial.errors.max(), trial.roughness.max() / 100)
    refuted = regret > 100 * floor or (regret > others and persists)
    return Verdict(trial, np.maximum(local, regrets / growth), growth, refuted, history, futile)


def _is_undetermined(trial: Trial, before: float, accuracy: float) -> bool:
    """Whether a control stays rough over whole arcs, as one does that the optimum leaves open."""
    rough, lengths = trial.roughness, np.diff(trial.positions)
    widespread = (
        lengths[rough > max(accuracy, rough.max() / 10)].sum() > _WIDESPREAD * lengths.sum()
    )
    return bool(widespread and rough.max() > min(0.3 * before, np.sqrt(accuracy * before)))
