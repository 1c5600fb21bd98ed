"""A sum of squares over many samples, as one over few points.

Neighbouring samples form a bin. Wherever the model is a cubic across a bin, the bin's sum of squares
equals a constant plus one over the four Gauss points of its samples' weights (Golub and Welsch,
1969), against the cubic that fits its data. A bin in which the solution turns out to be no cubic
goes back to its samples.
"""

import numpy as np

from dynopt_cpp.arrays import Floats

_POINTS = 4
_MOST_BINS = 256
_LEAST_BINS = 32
_LEAST_IN_BIN = 32
_CLUSTERED = 1e-2  # samples this close to fewer points leave the polynomials ill-conditioned
_FIDELITY = 1e-6  # of the model's largest value


class Misfit:
    """`terms()` stands for the sum of ((model(t) - values) / sigma)**2."""

    def __init__(self, t: Floats, values: Floats, sigma: Floats) -> None:
        # Repeated samples count through their mean.
        self.t, group = np.unique(t, return_inverse=True)
        self._weights = np.bincount(group, sigma**-2).astype(float)
        self._means = np.bincount(group, values * sigma**-2) / self._weights
        self._scatter = float(np.square((values - self._means[group]) / sigma).sum())
        count = len(self.t)
        bins = min(_MOST_BINS, count // _LEAST_IN_BIN)
        self._condensed = np.zeros(1, bool)
        self._bin = np.zeros(count, int)
        if bins >= _LEAST_BINS:
            self._bin = np.arange(count) * bins // count
            self._find_gauss_points(bins)

    def terms(self) -> tuple[Floats, Floats, Floats, float]:
        """Times, targets, weights and a constant."""
        kept = ~self._condensed[self._bin]
        plain = self.t[kept], self._means[kept], self._weights[kept]
        if kept.all():
            return *plain, self._scatter
        chosen, vectors = self._condensed, self._vectors
        cubics = np.stack([self._average(p * self._means) for p in self._polynomials], axis=1)
        rest = self._weights * np.square(self._means - self._at_samples(cubics))
        targets = np.einsum("bk,bkj->bj", cubics[chosen], vectors[chosen]) / vectors[chosen, 0]
        weights = self._totals[chosen, None] * vectors[chosen, 0] ** 2
        times, values, weights = map(np.append, plain, (self._nodes[chosen], targets, weights))
        return times, values, weights, self._scatter + float(rest[~kept].sum())

    def thinned(self, most: int) -> tuple[Floats, Floats, Floats]:
        """The times, values and weights of about that many samples at most."""
        step = 1 + len(self.t) // most
        return self.t[::step], self._means[::step], self._weights[::step]

    def probes(self) -> Floats:
        """The times at which `release` needs the model."""
        return np.append(self._nodes, self.t) if self._condensed.any() else np.zeros(0)

    def release(self, model: Floats) -> bool:
        """Give up the bins in which the model is not the cubic through its points; true if any."""
        if not self._condensed.any():
            return False
        at_nodes, at_samples = np.split(model, [self._nodes.size])
        weighted = at_nodes.reshape(self._nodes.shape) * self._vectors[:, 0]
        cubics = np.einsum("bkj,bj->bk", self._vectors, weighted)
        errors = np.abs(at_samples - self._at_samples(cubics))
        unfaithful = self._bin[~(errors <= _FIDELITY * np.abs(model).max())]
        changed = bool(self._condensed[unfaithful].any())
        self._condensed[unfaithful] = False
        return changed

    def _find_gauss_points(self, bins: int) -> None:
        """Stieltjes's recurrence gives each bin's orthonormal polynomials and Jacobi matrix."""
        firsts = np.searchsorted(self._bin, np.arange(bins + 1))
        start, end = self.t[firsts[:-1], None], self.t[firsts[1:] - 1, None]
        x = (self.t - start[self._bin, 0]) / (end - start)[self._bin, 0]
        self._totals = np.bincount(self._bin, self._weights)
        self._condensed = np.ones(bins, bool)
        self._polynomials = [np.ones_like(x)]
        jacobi = np.zeros((bins, _POINTS, _POINTS))
        for k in range(_POINTS):
            following = x * self._polynomials[k]
            for j, polynomial in enumerate(self._polynomials):
                jacobi[:, k, j] = self._average(following * polynomial)
                following -= jacobi[self._bin, k, j] * polynomial
            if k + 1 < _POINTS:
                norms = np.sqrt(self._average(following**2))
                self._condensed &= norms > _CLUSTERED
                self._polynomials.append(following / np.maximum(norms, _CLUSTERED)[self._bin])
        places, self._vectors = np.linalg.eigh(jacobi)
        self._nodes = start + (end - start) * np.clip(places, 0, 1)

    def _average(self, values: Floats) -> Floats:
        return np.bincount(self._bin, self._weights * values) / self._totals

    def _at_samples(self, cubics: Floats) -> Floats:
        return np.einsum("ik,ki->i", cubics[self._bin], self._polynomials)
