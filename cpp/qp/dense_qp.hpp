// A convex quadratic program given by its Hessian.
#pragma once

#include <span>

#include "qp/dual_active_set.hpp"

namespace dynopt::qp {

struct Summary {
  Status status;
  double objective = 0;
  int iterations = 0;
};

/// Minimizes x' hessian x / 2 + gradient' x, for a symmetric Hessian, and checks the answer against
/// it. On entry the signs of `multipliers` guess the active set.
///
/// A singular Hessian is factored with a small shift. Each refinement is then a step of the
/// proximal point method (Rockafellar 1976), which converges to an optimum of the problem as given.
Summary solve_dense(std::span<const double> hessian, std::span<const double> gradient,
                    const Constraints& constraints, std::span<double> x,
                    std::span<double> multipliers, const Poll& poll = {});

}  // namespace dynopt::qp
