"""The default solve's estimate of its error, against the true error."""

import common
import dynopt_cpp as dy
from closed_forms import EXACT, true_error

ACCURACIES = (1e-3, 1e-6)


def run():
    rows, worst = [], 0.0
    for name, case in EXACT.items():
        row = [name.replace("_", " ")]
        for accuracy in ACCURACIES:
            sol = case.build().solve(dy.Collocation(accuracy=accuracy))
            assert sol.success, (name, sol.message)
            estimate, error = sol.stats["error"], true_error(case, sol)
            row += [len(sol.mesh) - 1, f"{estimate:.0e}", f"{error:.0e}"]
            worst = max(worst, error / estimate if error > 1e-8 else 0.0)
        rows.append(row)
    header = ["Problem"]
    for accuracy in ACCURACIES:
        header += [f"Elements at {accuracy:.0e}", "Estimated", "True"]
    return (
        "## Estimated against true error\n\n"
        "The problems of `tests/closed_forms.py`, solved at two accuracies. The true error is the "
        "largest relative error of the objective and of the states that have a closed form, at 12 "
        "times in each element. Where it is above the solver's tolerance of 1e-8, it is at most "
        f"{worst:.1f} times the estimate.\n\n{common.table(header, rows)}"
    )


if __name__ == "__main__":
    print(run())
