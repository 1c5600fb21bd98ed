"""The statistics of each unknown, and the findings about them in words."""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.estimation.linearization import Linearization
from dynopt_cpp.estimation.uncertainty import Uncertainty


@dataclass(frozen=True)
class Estimate:
    """One scalar unknown. Its `error` is infinite if it is undetermined, and NaN on a bound."""

    name: str
    value: float
    error: float = np.nan
    lower: float = -np.inf
    upper: float = np.inf
    # On a bound: the way inward, and there the misfit rises by `force * d + (d / spread)**2`.
    inward: int = 0
    force: float = 0.0
    spread: float = 0.0

    def interval(self, quantile: float) -> tuple[float, float]:
        """Where the misfit, to second order, rises by the square of the quantile."""
        below = above = quantile * self.error
        if self.inward:
            pressure = self.force * self.spread / 2
            reach = self.spread * quantile**2 / (pressure + np.hypot(pressure, quantile))
            below, above = (0.0, reach) if self.inward > 0 else (reach, 0.0)
        low, high = np.clip([self.value - below, self.value + above], self.lower, self.upper)
        return float(low), float(high)


def estimates(linear: Linearization, found: Uncertainty, variance: float) -> list[Estimate]:
    """An estimate for each unknown, if the samples' stated variances are multiplied by `variance`."""
    errors = np.where(found.undetermined, np.inf, np.sqrt(variance * found.covariance.diagonal()))
    bounded = {int(linear.limit_owners[limit]): k for k, limit in enumerate(found.held)}
    result = []
    for j, name in enumerate(linear.names):
        value, lower, upper = (float(a[j]) for a in (linear.values, linear.lower, linear.upper))
        if j in bounded:
            inward = 1 if value - lower < upper - value else -1
            force = found.forces[bounded[j]] / max(variance, 1e-100)
            spread = found.spreads[bounded[j]] * variance**0.5
            value = lower if inward > 0 else upper
            result.append(Estimate(name, value, np.nan, lower, upper, inward, force, spread))
        else:
            result.append(Estimate(name, value, float(errors[j]), lower, upper))
    return result


def findings(linear: Linearization, found: Uncertainty, variance: float) -> list[str]:
    """Sentences on what is undetermined, and on the limits that the fit presses against."""
    notes = []
    combined = np.abs(found.combinations).sum(axis=0) > 0
    if combined.any():
        sums = [_combination(linear, found, row, variance) for row in found.combinations]
        names = _listed([linear.names[j] for j in np.flatnonzero(combined)])
        verb = "is" if len(sums) == 1 else "are"
        notes.append(f"only {_listed(sums)} {verb} determined; {names} cannot be told apart")
    if (alone := np.flatnonzero(found.undetermined & ~combined)).size:
        notes.append(f"the data do not determine {_listed([linear.names[j] for j in alone])}")
    for limit in found.held:
        owner, text = linear.limit_owners[limit], linear.limit_texts[limit]
        if owner < 0:
            notes.append(f"{text} is active, and the errors take it as an equality")
        elif linear.lower[owner] < linear.upper[owner]:
            notes.append(f"{linear.names[owner]} is on its {text}, so its interval is one-sided")
    return notes


def _combination(linear: Linearization, found: Uncertainty, row: Floats, variance: float) -> str:
    """A determined sum; or a product, where whole powers explain the slopes and whole factors do not."""
    used = np.flatnonzero(row)
    names, values = [linear.names[j] for j in used], linear.values[used]
    factors = row[used] / row[used[0]]
    error = np.sqrt(variance * abs(factors @ found.covariance[np.ix_(used, used)] @ factors))
    powers = factors * values / (values[0] or np.nan)
    is_sum, is_product = _are_whole(factors), _are_whole(powers)
    if is_product and not is_sum:
        powers = powers.round().astype(int)
        terms = [
            f"{'*' if power > 0 else '/'} {name}{f'**{abs(power)}' if abs(power) > 1 else ''}"
            for name, power in zip(names, powers, strict=True)
        ]
        value = np.prod(values**powers)
        error *= abs(value / values[0])
    else:
        terms = [
            f"{'+' if factor > 0 else '-'} {abs(factor):.4g} {name}".replace(" 1 ", " ", 1)
            for name, factor in zip(names, factors, strict=True)
        ]
        value = factors @ values
    local = "" if is_sum or is_product else ", to first order"
    return f"{' '.join(terms)[2:]} = {value:.6g} (standard error {error:.5g}{local})"


def _are_whole(numbers: Floats) -> bool:
    nearest = numbers.round()
    return bool(
        ((np.abs(numbers - nearest) < 1e-4) & (nearest != 0) & (np.abs(nearest) < 10)).all()
    )


def _listed(texts: list[str]) -> str:
    if len(texts) > 12:
        texts = [*texts[:11], f"{len(texts) - 11} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))
