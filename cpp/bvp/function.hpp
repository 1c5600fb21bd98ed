// A vector function that is evaluated at many points at once, with its Jacobian.
#pragma once

#include <functional>
#include <span>
#include <vector>

namespace dynopt::bvp {

/// Arrays hold one row for each input, output or entry of the Jacobian, and a column for each
/// point.
struct Function {
  using Evaluate =
      std::function<void(std::span<const double> in, int points, std::span<double> out)>;

  /// Takes differences where no derivatives are given, and where they are not finite.
  void jacobian(std::span<const double> in, int points, std::vector<double>& entries) const;

  int outputs = 0;
  Evaluate values, derivatives;
  std::vector<int> rows, columns;  // the Jacobian's pattern; a column is an input
};

bool all_finite(std::span<const double> values);

}  // namespace dynopt::bvp
