// A nonlinear program whose variables' bounds count as rows: lower <= (c(x), x) <= upper.
#pragma once

#include <span>
#include <vector>

#include "linalg/structure.hpp"

namespace dynopt::qp {

using Numbers = std::span<const double>;

/// The objective's gradient, and the entries of the Jacobian of c.
struct Slopes {
  Numbers gradient, jacobian;
};

/// How far values lie outside their bounds. Both are infinite if a value is not finite.
struct Violation {
  double total = 0, largest = 0;
};

/// The largest magnitude; infinite if a value is not finite.
double largest(Numbers values);

/// Values and multipliers have a place for each row.
struct ProgramRows {
  /// The structure must outlive this.
  const NlpStructure& structure;
  std::vector<double> lower, upper;

  [[nodiscard]] Violation violation(Numbers values) const;

  /// out = x + fraction * direction, moved within the variables' bounds.
  void advance(Numbers x, double fraction, Numbers direction, std::span<double> out) const;

  /// values += J direction
  void add_change(Numbers jacobian, Numbers direction, std::span<double> values) const;

  /// out = gradient + J' duals
  void lagrangian_gradient(Slopes at, Numbers duals, std::span<double> out) const;

  /// The change of that between two points.
  void gradient_change(Slopes from, Slopes to, Numbers duals, std::span<double> out) const;
};

}  // namespace dynopt::qp
