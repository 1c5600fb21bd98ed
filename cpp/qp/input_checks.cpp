#include "qp/input_checks.hpp"

#include <cmath>
#include <limits>

namespace dynopt::qp {

bool is_finite(std::span<const double> values) {
  return std::isfinite(dot(values.data(), values.data(), std::ssize(values)));
}

bool is_symmetric(Rows matrix) {
  for (Index i = 0; i < matrix.count; ++i) {
    if (!is_finite({matrix[i], matrix[i] + matrix.length})) return false;
    for (Index j = 0; j < i; ++j) {
      const double gap = matrix[i][j] - matrix[j][i];
      if (gap != 0 && gap * gap > 1e-18 * std::abs(matrix[i][i] * matrix[j][j])) return false;
    }
  }
  return true;
}

bool is_valid(const Constraints& constraints) {
  constexpr double kLargest = std::numeric_limits<double>::max();
  for (std::size_t i = 0; i < constraints.lower.size(); ++i) {
    const double lower = constraints.lower[i], upper = constraints.upper[i];
    if (!(lower <= upper && lower <= kLargest && upper >= -kLargest)) return false;
  }
  return is_finite({constraints.rows[0], constraints.rows[constraints.rows.count]});
}

}  // namespace dynopt::qp
