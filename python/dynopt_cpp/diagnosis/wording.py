"""Figures, times and lists as they appear in messages."""

from collections.abc import Sequence

from dynopt_cpp.model.statement import Model


def figure(value: float) -> str:
    """Six significant digits."""
    return f"{value + 0.0:.6g}"


def moment(t: float) -> str:
    """A time, with the digits that a late clock needs."""
    return f"t = {figure(t)}" if abs(t) < 1e5 else f"t = {t:.12g}"


def listed(texts: Sequence[str], most: int = 4) -> str:
    """The texts as "a, b and c", cut short if there are many."""
    shown = list(texts) if len(texts) <= most + 1 else [*texts[:most], f"{len(texts) - most} more"]
    return " and ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)


def counted(count: int, noun: str) -> str:
    """Such as "one equation" or "2 equations"."""
    return f"one {noun}" if count == 1 else f"{count:,} {noun}s"


def declared(model: Model, label: str) -> str:
    """A variable or a component, with the line that declared it."""
    place = model.places.get(label) or model.places.get(label.rpartition("[")[0])
    return f"{label} ({place})" if place else label
