"""A function of time that cannot be traced, as a table of cubic pieces."""

from collections.abc import Callable

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError

_FIRST_CELLS = 2048  # with four samples each, so anything wider than 1/8192 of the span is seen
_MOST_CELLS = 100_000
_ROUGH = 1e-5  # the error that is put up with when the cells run out
_NOISE = "give noise as a table, with dy.interp"
_PLACES = np.linspace(0, 1, 5)
_TO_POWERS = np.linalg.inv(np.vander([0, 1 / 3, 2 / 3, 1], increasing=True))[1:] @ (
    np.vander([0, 1 / 3, 2 / 3, 1], 5) @ np.linalg.inv(np.vander(_PLACES))
)


def tabulate(
    function: Callable[[Floats], Floats], span: Floats, tol: float, name: str
) -> tuple[Floats, Floats, Floats]:
    """Halve cells until a cubic fits each to the relative `tol`, or it is down to a jump.

    `function` takes times and gives a row for each. Returns the breaks, the pieces of each column
    as a graph's table takes them, and the times of the jumps.
    """
    edges = np.linspace(span[0], span[1], 4 * _FIRST_CELLS + 1)
    cells = 4 * np.arange(_FIRST_CELLS)[:, None] + np.arange(5)
    times, values = edges[cells], function(edges)[cells]
    again = function(edges[:: _FIRST_CELLS // 2][:-1])
    if not np.allclose(again, values[:: _FIRST_CELLS // 8, 0], rtol=_ROUGH, atol=0):
        raise ModelError(f"{name} gives different values for the same time; {_NOISE}")
    rounding = float(np.spacing(np.abs(span).max()))
    size = np.abs(values).max(axis=(0, 1))
    done: list[tuple[Floats, Floats]] = []
    jumps = []
    while len(times):
        size = np.maximum(size, np.abs(values).max(axis=(0, 1)))
        widths = times[:, -1] - times[:, 0]
        # Rounded times make a steady slope look rough, but a lone jump must not pass for one.
        steady = np.sort(np.abs(np.diff(values, axis=1)), axis=1)[:, 1]
        allowed = 64 * rounding * steady / np.maximum(widths, rounding)[:, None]
        allowed += size * (tol if len(times) < _MOST_CELLS // 2 else _ROUGH)
        fits = (np.abs(np.diff(values, 4, axis=1))[:, 0] <= allowed).all(axis=1)
        jumping = ~fits & (widths <= 8 * rounding)
        largest = np.abs(np.diff(values[jumping], axis=1) / np.where(size > 0, size, 1)).max(axis=2)
        jumps.append(times[jumping, 1 + largest.argmax(axis=1)])
        # Up to its jump a cell holds the first value, and from there on the last.
        done += [(times[fits, 0], values[fits])]
        done += [
            (times[jumping, 0], values[jumping][:, [0] * 5]),
            (jumps[-1], values[jumping][:, [4] * 5]),
        ]
        times, values = times[~fits & ~jumping], values[~fits & ~jumping]
        if len(times) + sum(len(starts) for starts, _ in done) > 4 * _MOST_CELLS:
            raise ModelError(f"{name} is too irregular to integrate; {_NOISE}")
        if len(times):
            times, values = _halve(function, times, values)
    starts, samples = (np.concatenate(part) for part in zip(*done, strict=True))
    return *_table(starts, samples, span[1]), np.sort(np.concatenate(jumps))


def _halve(
    function: Callable[[Floats], Floats], times: Floats, values: Floats
) -> tuple[Floats, Floats]:
    middles = (times[:, :-1] + times[:, 1:]) / 2
    more = function(middles.ravel()).reshape(*middles.shape, -1)
    # Samples 0 to 4 are the old ones, and 5 to 8 lie between them.
    halves = [[0, 5, 1, 6, 2], [2, 7, 3, 8, 4]]
    times, values = np.hstack([times, middles]), np.hstack([values, more])
    return times[:, halves].reshape(-1, 5), values[:, halves].reshape(-1, 5, values.shape[2])


def _table(starts: Floats, samples: Floats, end: float) -> tuple[Floats, Floats]:
    order = np.argsort(starts, kind="stable")
    widths = np.diff(starts[order], append=end)
    order, widths = order[widths > 0], widths[widths > 0]
    starts, samples = starts[order], samples[order]
    rises = _TO_POWERS @ (samples - samples[:, :1]) / widths[:, None, None] ** np.c_[1:4]
    pieces = np.concatenate([samples[:, :1], rises], axis=1)
    is_new = np.r_[True, (pieces[1:] != pieces[:-1]).any(axis=(1, 2)) | rises[1:].any(axis=(1, 2))]
    before = pieces[:1] * np.c_[[1, 0, 0, 0]]
    return starts[is_new], np.concatenate([before, pieces[is_new]]).transpose(2, 0, 1)
