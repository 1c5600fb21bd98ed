"""Published end values of stiff problems."""

import dynopt_cpp as dy
import pytest
from stiff_problems import PROBLEMS


@pytest.mark.parametrize("method", ["Radau", "BDF"])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("digits", [4, 7, 10])
def test_the_error_follows_the_tolerance(method, name, digits):
    problem, rtol = PROBLEMS[name], 10.0**-digits
    result = dy.solve_dae(
        problem.residual,
        (0, problem.end),
        problem.y0,
        None,
        method,
        rtol,
        rtol * problem.atol_share,
    )
    assert result.success and result.traced
    assert problem.digits(result.y[:, -1]) > digits - (0 if method == "Radau" else 2)
