// A nonlinear program, as a solver sees it.
#pragma once

#include <span>
#include <vector>

#include "linalg/structure.hpp"

namespace dynopt {

/// Where derivatives go, in the order of the structure.
struct Derivatives {
  std::span<double> gradient, jacobian, hessian;
};

/// Minimize f(x) with lower <= x <= upper and row_lower <= c(x) <= row_upper, all scaled to about
/// unit size. Where it cannot be evaluated, the values are NaN.
class Nlp {
 public:
  virtual ~Nlp() = default;

  /// Writes c(x) and returns f(x).
  virtual double values(std::span<const double> x, std::span<double> rows) = 0;
  /// Writes the gradient of f and the Jacobian of c and, unless `out.hessian` is empty, the
  /// Hessian of weight f + multipliers . c.
  virtual void derivatives(std::span<const double> x, std::span<const double> multipliers,
                           double weight, const Derivatives& out) = 0;

  NlpStructure structure;
  std::vector<double> lower, upper, row_lower, row_upper;
};

}  // namespace dynopt
