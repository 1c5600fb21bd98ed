"""Each element's error, relative to the size of what it is an error of.

The states' error is the integral of the equations' residuals between the collocation points
(Tanartkit and Biegler 1994, equations 56 and 57). The objective's is the residuals weighted by
their multipliers (Becker and Rannacher's dual weights), and the error of the quadrature. Neither
sees a control that its polynomials resolve poorly; that shows in how they differ from their
neighbours.
"""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Bools, Floats, Ints
from dynopt_cpp.mesh.residuals import ALGEBRAIC, OTHER, OWN_STATE, RATE, Limits, Residuals
from dynopt_cpp.mesh.sizes import lasting
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.piecewise import Piecewise, lagrange
from dynopt_cpp.transcription.element import Basis

_RELAXATION = 0.1  # the share of an element over which a residual builds up an error
_QUICKEST = 1e3  # a state that follows a control faster, per horizon, is as exact as a control
_UNDEFINED = 1e-2  # where the model is not finite, this share of the states' change is in doubt


@dataclass(frozen=True)
class Weights:
    """What turns a residual into a relative error of the states, by equation and element."""

    equations: Floats
    controls: Floats  # the same for an error of each control, relative to its size


def weights_of(model: Model, found: Residuals, pointwise: bool) -> Weights:
    """The weights. With `pointwise`, the algebraic variables matter between the points too.

    A stiff state follows its residual and does not integrate it. An algebraic variable counts by
    its effect on the states; a constraint on states alone counts in full.
    """
    terms, lengths = found.terms[:, : len(found.equations)], found.lengths
    shares = lengths / lengths.sum()
    inertia = terms[RATE] / lengths + _RELAXATION * terms[OWN_STATE]
    others = terms.sum(axis=0) - terms[ALGEBRAIC]
    defines = terms[ALGEBRAIC] > 0
    static = np.where(defines, terms[ALGEBRAIC] + _RELAXATION * others, others)
    resistance = np.where(found.differential & (inertia > 0), inertia, static)
    weights = 1 / np.where(resistance > 0, resistance, np.inf)
    effect = (found.differential * terms[ALGEBRAIC] * weights).max(axis=0, initial=0.0)
    effect = np.ones(len(lengths)) if pointwise else np.clip(_RELAXATION * effect, shares, 1.0)
    weights *= np.where(defines & ~found.differential, effect, 1.0)

    controls = np.tile(shares, (len(model.controls), 1))
    for here, rows, columns, slopes in found.control_terms:
        np.maximum.at(controls[:, here], columns, slopes * weights[rows, here])
    return Weights(weights, np.minimum(controls, np.minimum(_QUICKEST * shares, 1 / _RELAXATION)))


def state_errors(model: Model, found: Residuals, weights: Weights, sizes: Floats) -> Floats:
    """The largest error that the residuals build up in each element."""
    probes, states = found.probes, len(model.states)
    relative = found.equations[..., : len(probes.weights)] * weights.equations[..., None]
    undefined = ~np.isfinite(relative)
    relative[undefined] = 0.0
    built_up = np.where(found.differential[..., None], relative @ probes.running[1:].T, relative)
    errors = np.abs(built_up).max(axis=(0, 2), initial=0.0)
    if found.reversed.any():
        others = found.terms[OTHER, : len(found.equations)]
        largest = np.abs(np.nan_to_num(found.equations, posinf=0, neginf=0)).max(axis=2)
        passed_on = found.reversed * largest / np.where(others > 0, others, np.inf)
        passed_on = passed_on.max(axis=0)
        inherited = np.append(passed_on[1:], 0.0)  # an element starts with the last one's error
        errors = np.max([errors, passed_on, inherited], axis=0)
    # A control may be clipped so near an element's end that no point of the Gauss rule sees it.
    rows = slice(len(found.curves) - len(model.controls), len(found.curves))
    ends, controls = found.curves[rows, :, -2:], model.controls
    clipped = np.abs(
        ends - np.clip(ends, controls.lower[:, None, None], controls.upper[:, None, None])
    )
    clipped = clipped.max(axis=2) / sizes[rows, None] * weights.controls
    errors = np.maximum(errors, probes.places[0] / 2 * clipped.max(axis=0, initial=0.0))
    if undefined.any():
        changes = np.ptp(found.curves[:states], axis=2) / sizes[:states, None]
        errors += _UNDEFINED * changes.max(axis=0, initial=0.0) * undefined.any(axis=(0, 2))
    return errors


def limit_errors(model: Model, found: Residuals, room: Floats) -> Floats:
    """The largest excess over a limit. A control's own bounds are met by clipping."""
    limits = Limits.of(model)
    excess = -np.fmin.reduce(room, axis=2, initial=0.0)
    excess[limits.may_jump] *= lasting(found.lengths / found.lengths.sum())
    return np.minimum(excess[~limits.is_control_bound].max(axis=0, initial=0.0), 1e3)


def objective_errors(found: Residuals, multipliers: Piecewise | None) -> Floats:
    """The change of the objective, in its own units, that each element's residuals stand for."""
    probes = found.probes
    if multipliers is None:
        return np.zeros(len(found.lengths))
    products = multipliers.values @ probes.through_points.T
    products *= found.equations[..., : len(probes.weights)]
    products[~np.isfinite(products)] = 0.0
    return np.abs(products.sum(axis=0) @ probes.weights) * found.lengths


def quadrature_errors(found: Residuals, basis: Basis) -> Floats:
    """The error of the integrals by element, spread so that the largest is the error of the whole."""
    probes, lengths = found.probes, found.lengths
    if not len(found.integrands):
        return np.zeros(len(lengths))
    values = np.nan_to_num(found.integrands, posinf=0, neginf=0)
    gauss = values[..., : len(probes.weights)]
    errors = np.abs(gauss @ probes.weights - values[..., probes.at_points] @ basis.weights)
    responses = np.nan_to_num(np.abs(found.integrand_responses), posinf=0)
    sizes = np.maximum((np.abs(gauss) @ probes.weights) @ lengths, responses @ lengths)
    return as_whole(errors * lengths / np.where(sizes > 0, sizes, 1.0)[:, None]).max(axis=0)


def as_whole(parts: Floats) -> Floats:
    """Errors that add up along the last axis, scaled so that the largest equals their sum."""
    largest = parts.max(axis=-1, keepdims=True)
    return parts / np.where(largest > 0, largest, 1.0) * parts.sum(axis=-1, keepdims=True)


def jump_errors(controls: Floats, weights: Floats, chosen: Bools) -> Floats:
    """The states' error if a jump at one of the chosen inner mesh points belongs beside it.

    `controls` has the values, at unit size, by control, element and end.
    """
    jumps = np.pad(np.abs(controls[:, 1:, 0] - controls[:, :-1, 1]) * chosen, ((0, 0), (1, 1)))
    return (_RELAXATION * np.maximum(jumps[:, :-1], jumps[:, 1:]) * weights).max(axis=0)


def roughness(
    controls: Piecewise, lengths: Floats, degrees: Ints, weights: Floats, smooth: Bools
) -> Floats:
    """The states' error from the first term that each control's polynomial leaves out.

    That term shows in how far the polynomial, continued, lies from its neighbour. `smooth` marks
    the inner mesh points where no jump or kink is expected. All arrays are by control first, and
    the controls have unit size.
    """
    nodes, values = controls.nodes, controls.values
    missing = np.zeros(degrees.shape)
    before, after = slice(None, -1), slice(1, None)
    for own, other, end in ((before, after, 1), (after, before, 0)):
        ratio = lengths[other] / lengths[own]
        step = 0.5 * np.minimum(ratio, 1.0)
        outward = 2 * end - 1
        ours = (values[:, own] * lagrange(nodes, end + outward * step)).sum(axis=2)
        theirs = (values[:, other] * lagrange(nodes, 1 - end + outward * step / ratio)).sum(axis=2)
        # A longer neighbour has the larger error itself.
        spread = ((0.5 + step) * np.maximum(ratio, 1.0)) ** (degrees[:, own] + 1)
        missing[:, own] = np.maximum(missing[:, own], smooth * np.abs(ours - theirs) / spread)
    marks = np.pad(smooth, ((0, 0), (1, 1)))
    alone = ~marks[:, :-1] & ~marks[:, 1:]
    if alone.any():  # then the last term that it has must do
        powers = values[alone] @ np.linalg.inv(np.vander(nodes, increasing=True)).T
        missing[alone] = 0.1 * np.abs(powers[np.arange(len(powers)), degrees[alone]])
    return (0.125 * 0.25**degrees * missing * weights).max(axis=0, initial=0.0)
