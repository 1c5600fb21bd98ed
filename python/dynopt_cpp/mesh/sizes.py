"""The sizes that errors are relative to. Nothing has the size zero, so any accuracy has a meaning."""

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.scaling import is_free_time, solved_sizes, usual_sizes

NUDGE = 3e-3  # an objective is no smaller than its response to this relative change of the curves
_BRIEF = 1e-3  # of the horizon


def curve_sizes(model: Model, trajectory: Trajectory) -> Floats:
    """The largest magnitude of each curve and then each parameter; for a zero, its typical size.

    A free time gets none, since the clock may start anywhere.
    """
    parameters = trajectory.fixed[: len(model.parameters)]
    actual = np.append(np.abs(trajectory.curves.values).max(axis=(1, 2)), np.abs(parameters))
    sizes = solved_sizes(model, actual, usual_sizes(model))
    return np.where(is_free_time(model), 0.0, sizes)


def irregular(count: int) -> Floats:
    """Numbers between 0.3 and 1 with no simple relation, so that nudges by them do not cancel."""
    return 0.3 + 0.7 * ((0.618034 * np.arange(1, count + 1) ** 2) % 1)


def lasting(shares: Floats) -> Floats:
    """The weight of a control's excess over a limit, in elements with those shares of the horizon.

    Across a jump a polynomial overshoots however short the element is, but ever more briefly.
    """
    return np.minimum(shares / _BRIEF, 1.0) ** 2
