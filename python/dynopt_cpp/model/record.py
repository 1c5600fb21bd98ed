"""All that the user has stated so far."""

from dataclasses import dataclass, field, replace

from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Scope
from dynopt_cpp.model.variables import Variable


@dataclass
class Record:
    """Declarations and statements in the order given. `version` counts the changes."""

    scope: Scope
    variables: dict[str, Variable] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)  # where each variable was declared
    equations: list[Statement] = field(default_factory=list)
    constraints: list[Statement] = field(default_factory=list)  # end values among them
    jumps: list[Statement] = field(default_factory=list)  # state == value before
    objective: int | None = None
    objective_place: str = ""
    sign: float = 1.0  # -1 to maximize
    version: int = 0

    def copy(self) -> "Record":
        """A record that can grow by itself, in the same scope."""
        return replace(
            self,
            variables=dict(self.variables),
            places=dict(self.places),
            equations=list(self.equations),
            constraints=list(self.constraints),
            jumps=list(self.jumps),
        )
