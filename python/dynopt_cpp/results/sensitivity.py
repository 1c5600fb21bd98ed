"""From the derivative of a trajectory to the derivative of any expression along it."""

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.evaluation import evaluate_inside
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory

_STEP = 1e-5  # the largest relative change of any variable in the central difference


def chain_rule(
    model: Model, base: Trajectory, change: Trajectory, nodes: Ints, t: Floats
) -> Floats:
    """The rate at which the nodes change at fixed times `t`, as `base` moves along `change`.

    A central difference along the exact derivative covers integrals, point values and a moving
    mesh alike. It is exact for a variable itself, and good to about 1e-10 otherwise.
    """
    curves, rates = base.curves, change.curves
    sizes = np.concatenate(
        [np.abs(curves.values).max(axis=(1, 2)), np.abs(base.fixed), [np.ptp(curves.mesh)]]
    )
    speeds = np.concatenate(
        [np.abs(rates.values).max(axis=(1, 2)), np.abs(change.fixed), [np.abs(rates.mesh).max()]]
    )
    moving = (speeds > 0) & (sizes > 0)
    reach = sizes[moving] / speeds[moving]
    # A variable that is zero but for rounding must not set the step.
    reach = reach[reach > 1e-5 * np.median(reach)] if len(reach) else np.ones(1)
    step = _STEP * min(reach.min(), 1 / speeds[~moving].max(initial=1e-300))

    def moved(amount: float) -> Floats:
        shifted = Piecewise(
            curves.mesh + amount * rates.mesh, curves.nodes, curves.values + amount * rates.values
        )
        trajectory = Trajectory(
            base.entries,
            shifted,
            base.fixed + amount * change.fixed,
            base.boundaries + amount * change.boundaries,
        )
        # Each time stays with its piece, so that neither a jump nor the end gets in the way.
        length = np.diff(shifted.mesh)[piece]
        place = (t - shifted.mesh[piece]) / np.where(length > 0, length, np.inf)
        return evaluate_inside(model, trajectory, nodes, piece, place)

    piece, _ = curves.locate(t)
    return (moved(step) - moved(-step)) / (2 * step)
