// Restarted GMRES (Saad and Schultz, SIAM J. Sci. Stat. Comput. 7, 1986).
#pragma once

#include <functional>
#include <span>

namespace dynopt {

/// Writes the product of a matrix with its first argument into its second.
using LinearOperator = std::function<void(std::span<const double>, std::span<double>)>;

struct GmresOptions {
  double tolerance;  // on the 2-norm of the residual
  int restart, max_iterations;
};

/// Solves A x = b from x = 0, and returns the number of iterations. `residual` receives b - A x.
/// The preconditioner, which may be empty, approximates inv(A) and acts on the right, so that the
/// residual minimized is the true one. Stops early when a whole cycle gains nothing.
int gmres(const LinearOperator& matrix, const LinearOperator& preconditioner,
          std::span<const double> b, std::span<double> x, std::span<double> residual,
          const GmresOptions& options);

}  // namespace dynopt
