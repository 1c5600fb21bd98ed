"""The equations of the column in `large_column`, on plain operands.

Five alcohols meet on equilibrium stages: the reflux drum first, then the trays, then the sump.
Each stage has component holdups, a bubble point with NRTL activities, weir hydraulics and a
quasi-steady energy balance. The constants are rounded or chosen, and describe no real plant.
Units are hours, kmol, MJ, K, bar and m.

Every intermediate result passes through `define(name, value)`, which may make it an algebraic
variable, as an equation-oriented flowsheet would. Operands are scalars or arrays of them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dynopt_cpp.arrays import Floats

Define = Callable[[str, Any], Any]


class Alcohol(NamedTuple):
    """A component. Its latent heat and molar volume hold at its normal boiling point."""

    name: str
    boiling_point: float
    critical_point: float
    latent_heat: float
    heat_capacity: float
    volume: float
    feed_fraction: float


ALCOHOLS = [
    Alcohol("methanol", 337.7, 513.0, 35.2, 0.088, 0.043, 0.40),
    Alcohol("ethanol", 351.4, 514.0, 38.6, 0.130, 0.063, 0.25),
    Alcohol("isopropanol", 355.4, 508.0, 39.9, 0.185, 0.083, 0.15),
    Alcohol("propanol", 370.3, 537.0, 41.4, 0.170, 0.082, 0.12),
    Alcohol("isobutanol", 381.0, 548.0, 41.8, 0.215, 0.101, 0.08),
]
GAS_CONSTANT = 8.314e-3
FEED_TEMPERATURE = 350.0  # where the liquids' enthalpies are zero
TOP_PRESSURE, TRAY_PRESSURE_DROP = 1.013, 0.007
TRAY_AREA, WEIR_HEIGHT, WEIR_COEFFICIENT = 1.2, 0.03, 5000.0
DRUM_VOLUME, SUMP_VOLUME = 4.0, 8.0
LEVEL_GAIN = 6.0  # of the proportional controllers, which act on equal-percentage valves
DESIGN_DISTILLATE, DESIGN_BOTTOMS = 38.0, 62.0


class Inputs(NamedTuple):
    """The feed rate, the reflux ratio, the reboiler's heat for each kmol fed, and set-points."""

    feed: Any
    reflux_ratio: Any
    heat_ratio: Any
    drum_setpoint: Any
    sump_setpoint: Any


class Stage(NamedTuple):
    """A stage's liquid, and the vapour in equilibrium with it. `y` sums to one when it boils."""

    x: Any
    y: Any
    volume: Any
    molar_volume: Any
    liquid_enthalpy: Any
    vapour_enthalpy: Any


class Flows(NamedTuple):
    """The accumulation of each component on each stage, and what leaves the column."""

    rates: list[list[Any]]
    distillate: Any
    bottoms: Any


def pressure(stage: Any) -> Any:
    """The pressure of a stage, counted from the drum."""
    return TOP_PRESSURE + TRAY_PRESSURE_DROP * stage


def _each(define: Define, name: str, values: Any) -> list[Any]:
    return [define(f"{name}_{a.name}", value) for a, value in zip(ALCOHOLS, values, strict=True)]


def _dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return sum(a * b for a, b in zip(left, right, strict=True))


def _activities(define: Define, x: Sequence[Any], temperature: Any) -> list[Any]:
    """NRTL, with interaction energies that grow with the difference in size."""
    tau, local = [], []  # [j][i]: molecules i around a molecule j
    for centre in ALCOHOLS:
        taus, weights = [], []
        for other in ALCOHOLS:
            pair, gap = f"{other.name}_{centre.name}", other.volume - centre.volume
            energy = 1500 * abs(gap) - 2500 * gap
            taus.append(define(f"tau_{pair}", energy / temperature) if gap else 0.0)
            weights.append(define(f"G_{pair}", np.exp(-0.3 * taus[-1])) if gap else 1.0)
        total = define(f"G_sum_{centre.name}", _dot(x, weights))
        tau.append(taus)
        local.append(_each(define, f"local_{centre.name}", (w / total for w in weights)))
    mean, terms = [], []
    for centre, taus, shares in zip(ALCOHOLS, tau, local, strict=True):
        weighted = [t * share for t, share in zip(taus, shares, strict=True)]
        mean.append(define(f"tau_mean_{centre.name}", _dot(x, weighted)))
        excess = (share * (t - mean[-1]) for t, share in zip(taus, shares, strict=True))
        terms.append(_each(define, f"excess_{centre.name}", excess))
    logs = _each(
        define, "log_gamma", (m + _dot(x, [row[i] for row in terms]) for i, m in enumerate(mean))
    )
    return _each(define, "gamma", map(np.exp, logs))


def _pure(define: Define, a: Alcohol, temperature: Any) -> tuple[Any, Any, Any, Any]:
    """Vapour pressure (Clausius-Clapeyron), volume (Rackett), and both enthalpies (Watson)."""
    distance = define(f"subcritical_{a.name}", 1 - temperature / a.critical_point)
    at_boiling = 1 - a.boiling_point / a.critical_point
    exponent = a.latent_heat / GAS_CONSTANT * (1 / a.boiling_point - 1 / temperature)
    saturation = define(f"p_sat_{a.name}", 1.013 * np.exp(define(f"log_p_{a.name}", exponent)))
    shrinkage = distance ** (2 / 7) - at_boiling ** (2 / 7)
    volume = define(f"v_{a.name}", a.volume * np.exp(-1.4 * shrinkage))
    liquid = define(f"h_{a.name}", a.heat_capacity * (temperature - FEED_TEMPERATURE))
    latent = define(f"latent_{a.name}", a.latent_heat * (distance / at_boiling) ** 0.38)
    return saturation, volume, liquid, define(f"H_{a.name}", liquid + latent)


def stage(define: Define, holdups: Sequence[Any], temperature: Any, bar: Any) -> Stage:
    """The properties of one stage at the pressure `bar`."""
    total = define("holdup", sum(holdups))
    x = _each(define, "x", (n / total for n in holdups))
    gamma = _activities(define, x, temperature)
    pure = [_pure(define, alcohol, temperature) for alcohol in ALCOHOLS]
    saturation, volumes, liquid, vapour = zip(*pure, strict=True)
    k = _each(define, "K", (g * p / bar for g, p in zip(gamma, saturation, strict=True)))
    y = _each(define, "y", (ratio * fraction for ratio, fraction in zip(k, x, strict=True)))
    molar_volume = define("v", _dot(x, volumes))
    volume = define("volume", total * molar_volume)
    return Stage(
        x, y, volume, molar_volume, define("h", _dot(x, liquid)), define("H", _dot(y, vapour))
    )


def _overflow(define: Define, tray: Stage) -> Any:
    """Francis's weir formula, rounded off where the level falls below the weir."""
    above = define("above_weir", tray.volume / TRAY_AREA - WEIR_HEIGHT)
    crest = define("crest", (above + np.sqrt(above**2 + 1e-6)) / 2)
    return WEIR_COEFFICIENT * crest**1.5 / tray.molar_volume


def on_stage(define: Define, index: int) -> Define:
    """`define`, with the stage's number added to each name."""
    return lambda name, value: define(f"{name}_{index}", value)


def flows(define: Define, stages: Sequence[Stage], inputs: Inputs) -> Flows:
    """The flows between the stages, and the component balances."""
    last, feed_stage = len(stages) - 1, len(stages) // 2
    at = [on_stage(define, j) for j in range(last + 1)]
    drum_error = define("drum_level", stages[0].volume / DRUM_VOLUME) - inputs.drum_setpoint
    sump_error = define("sump_level", stages[last].volume / SUMP_VOLUME) - inputs.sump_setpoint
    distillate = define("distillate", DESIGN_DISTILLATE * np.exp(LEVEL_GAIN * drum_error))
    bottoms = define("bottoms", DESIGN_BOTTOMS * np.exp(LEVEL_GAIN * sump_error))
    liquid = [define("reflux", inputs.reflux_ratio * distillate)]
    liquid += [at[j]("L", _overflow(at[j], stages[j])) for j in range(1, last)]
    down = [_each(at[j], "L", (flow * x for x in stages[j].x)) for j, flow in enumerate(liquid)]
    down.append([bottoms * x for x in stages[last].x])

    # From the reboiler upwards, whatever heat arrives beyond the liquid's own raises vapour.
    up: list[list[Any]] = [[0.0] * len(ALCOHOLS)] * (last + 2)
    vapour = 0.0
    for j in range(last, 0, -1):
        own = stages[j].liquid_enthalpy
        heat = liquid[j - 1] * (stages[j - 1].liquid_enthalpy - own)
        if j == last:
            heat = heat + define("duty", inputs.heat_ratio * inputs.feed)
        else:
            heat = heat + vapour * (stages[j + 1].vapour_enthalpy - own)
        if j == feed_stage:
            heat = heat - inputs.feed * own
        vapour = at[j]("V", at[j]("heat", heat) / (stages[j].vapour_enthalpy - own))
        up[j] = _each(at[j], "V", (vapour * y for y in stages[j].y))

    def rate(j: int, i: int) -> Any:
        arriving = down[j - 1][i] if j else -distillate * stages[0].x[i]
        fed = inputs.feed * ALCOHOLS[i].feed_fraction if j == feed_stage else 0.0
        return arriving + fed + up[j + 1][i] - down[j][i] - up[j][i]

    rates = [[rate(j, i) for i in range(len(ALCOHOLS))] for j in range(last + 1)]
    return Flows(rates, distillate, bottoms)


def _residuals(unknowns: Floats, inputs: Inputs) -> Floats:
    """Rates and bubble-point errors, from holdups and temperatures of shape (stages, 6, cases)."""
    count = len(unknowns)
    holdups, temperatures = list(unknowns[:, :-1].swapaxes(0, 1)), unknowns[:, -1]
    every = stage(lambda _, value: value, holdups, temperatures, pressure(np.c_[:count]))
    fields = [np.moveaxis(np.array(field), -2, 0) for field in every]
    stages = [Stage(*values) for values in zip(*fields, strict=True)]
    rates = np.array(flows(lambda _, value: value, stages, inputs).rates)
    return np.concatenate([rates, (np.sum(every.y, axis=0) - 1)[:, None]], axis=1)


def steady_state(count: int, inputs: Inputs, start: Floats | None = None) -> Floats:
    """Each stage's holdups and temperature, by ever longer implicit Euler steps."""
    if start is None:
        totals = np.r_[35.0, np.full(count - 2, 0.95), 65.0]
        start = np.c_[np.outer(totals, [a.feed_fraction for a in ALCOHOLS]), np.full(count, 350.0)]
    state, size = start, start.size
    inertia = np.diag(np.tile([1.0] * len(ALCOHOLS) + [0.0], count))
    for iteration in range(60):
        # The first case is the state itself; the others give differences in its logarithms.
        cases = state.reshape(size, 1) * (1 + 1e-8 * np.eye(size, size + 1, 1))
        values = _residuals(cases.reshape(count, -1, size + 1), inputs).reshape(size, -1)
        jacobian = 1e8 * (values[:, 1:] - values[:, :1])
        matrix = inertia * state.ravel() / (0.05 * 8.0**iteration) - jacobian
        change = np.linalg.solve(matrix, values[:, 0]).reshape(state.shape)
        state = state * np.maximum(1 + change, 0.1)
        if abs(change).max() < 1e-7:
            return state
    raise ArithmeticError(f"the column of {count} stages did not settle")
