"""All the checks that come before a solve."""

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis import freedom
from dynopt_cpp.diagnosis.consistency import inconsistency
from dynopt_cpp.diagnosis.contradictions import contradiction
from dynopt_cpp.diagnosis.structure import check_equations, check_unused
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.statement import Model


def screened_index(model: Model) -> int:
    """The DAE's index. Refuses a model whose structure is faulty, whatever the constants are."""

    def screen() -> int:
        index = max(structure.index for structure in check_equations(model))
        if model.objective is None and not model.variables.keys() - model.constants.slices.keys():
            raise ModelError(
                "the problem has no variables; declare them with p.state and p.control"
            )
        check_unused(model)
        if (text := freedom.too_few(model)) and freedom.is_certainly_open(model):
            raise ModelError(text)
        return index

    return model.keep("index", screen)


def conflict(model: Model, constants: Floats) -> str | None:
    """Why the statements cannot all hold with these constants, if that is plain without a solve."""
    return contradiction(model, constants) or inconsistency(model, constants)
