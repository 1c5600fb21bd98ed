#include <limits>

#include "check.hpp"
#include "qp/subproblem.hpp"

namespace dynopt::test {
namespace {

// Minimize |x|^2 / 2 with x0 + x1 + x2 = 3 and x0 - x1 <= -1, from x = 0.
const Test kOneStep("one step in the reduced space solves a quadratic program", [] {
  constexpr double kOpen = std::numeric_limits<double>::infinity();
  const NlpStructure structure{3,  2,         {0, 0, 0, 1, 1}, {0, 1, 2, 0, 1}, {},
                               {}, {1, 1, 1}, {1, 1},          {0, 0, 1},       {1, 0}};
  const qp::ProgramRows program{structure, {3, -kOpen, -9, -9, -9}, {3, -1, 9, 9, 9}};
  const std::vector<double> gradient(3), jacobian{1, 1, 1, 1, -1}, zeros(5);
  qp::ReducedSpace space(program);
  check(space.linearize({gradient, jacobian}) && space.freedom() == 2);
  const qp::Subproblem subproblem(space, zeros, zeros);

  std::vector<double> hessian(4), cross(2), p(2), duals(4), x(3), forces(5), multipliers(5);
  const qp::Rows z = space.null_space();
  for (qp::Index i = 0; i < 3; ++i) {
    for (qp::Index k = 0; k < 4; ++k) hessian[k] += z[i][k / 2] * z[i][k % 2];
  }
  qp::InverseFactor factor(2);
  space.project(subproblem.range_step, cross);
  check(factor.factor(hessian) && subproblem.solve(factor, cross, kOpen, p, duals, {}));
  const qp::StepMeasures step =
      subproblem.compose(p, duals, subproblem.range_step, kOpen, true, x, forces);
  space.multipliers(x, forces, multipliers);

  const double answer[] = {0.5, 1.5, 1}, prices[] = {-1, 0.5, 0, 0, 0};
  for (int j = 0; j < 3; ++j) check_near(x[j], answer[j], 1e-12);
  for (int i = 0; i < 5; ++i) check_near(multipliers[i], prices[i], 1e-12);
  check_near(step.violation, 0, 1e-12);
});

}  // namespace
}  // namespace dynopt::test
