"""The process-scale example is as large as it says, and starts at rest."""

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp.examples import column_model, large_column
from dynopt_cpp.model.ops import Tape


def test_size():
    model = large_column.build()._model
    assert len(model.states) == 100 and len(model.controls) == 5
    assert 3600 < len(model.states) + len(model.algebraics) < 4000


@pytest.mark.parametrize("stages", [4, 9])
def test_the_guesses_satisfy_the_equations_at_rest(stages):
    model = large_column.build(stages)._model
    states = model.evaluate_fixed(model.initial, np.zeros(0), np.zeros(0))
    point = np.r_[states, 0 * states, model.algebraics.guess, large_column.GRADE_A, np.zeros(7)]
    residuals = Tape(model.graph, model.instant, model.phases[0].equations.nodes)(point)
    assert abs(residuals).max() < 1e-8


def test_the_steady_state_is_physical():
    state = column_model.steady_state(12, large_column.GRADE_A)
    methanol = state[:, 0] / state[:, :-1].sum(axis=1)
    assert (np.diff(methanol) < 0).all() and (np.diff(state[:, -1]) > 0).all()
    assert methanol[0] > 0.85 and 337.7 < state[0, -1] < 340


def test_too_few_stages():
    with pytest.raises(dy.ModelError, match="stages"):
        large_column.build(2)
