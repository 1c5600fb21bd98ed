#include "qp/program_rows.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "linalg/kkt_dense.hpp"
#include "qp/kernels.hpp"

namespace dynopt::qp {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

}  // namespace

double largest(Numbers values) {
  const double size = vectorized(
      [&] { return kkt::largest_magnitude(values.data(), static_cast<int>(values.size())); });
  if (std::isnan(size)) return kInfinity;
  return size;
}

Violation ProgramRows::violation(Numbers values) const {
  Violation result;
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (!std::isfinite(values[i])) return {kInfinity, kInfinity};
    const double excess = std::max({values[i] - upper[i], lower[i] - values[i], 0.0});
    result.total += excess;
    result.largest = std::max(result.largest, excess);
  }
  return result;
}

void ProgramRows::advance(Numbers x, double fraction, Numbers direction,
                          std::span<double> out) const {
  for (Index j = 0, row = structure.constraints; j < std::ssize(x); ++j, ++row) {
    out[j] = std::min(std::max(x[j] + fraction * direction[j], lower[row]), upper[row]);
  }
}

void ProgramRows::add_change(Numbers jacobian, Numbers direction, std::span<double> values) const {
  for (std::size_t k = 0; k < jacobian.size(); ++k) {
    values[structure.jacobian_rows[k]] += jacobian[k] * direction[structure.jacobian_columns[k]];
  }
  add_scaled(1, direction.data(), structure.variables, values.data() + structure.constraints);
}

void ProgramRows::lagrangian_gradient(Slopes at, Numbers duals, std::span<double> out) const {
  for (int j = 0; j < structure.variables; ++j) {
    out[j] = at.gradient[j] + duals[structure.constraints + j];
  }
  for (std::size_t k = 0; k < at.jacobian.size(); ++k) {
    out[structure.jacobian_columns[k]] += at.jacobian[k] * duals[structure.jacobian_rows[k]];
  }
}

void ProgramRows::gradient_change(Slopes from, Slopes to, Numbers duals,
                                  std::span<double> out) const {
  for (int j = 0; j < structure.variables; ++j) out[j] = to.gradient[j] - from.gradient[j];
  for (std::size_t k = 0; k < to.jacobian.size(); ++k) {
    out[structure.jacobian_columns[k]] +=
        (to.jacobian[k] - from.jacobian[k]) * duals[structure.jacobian_rows[k]];
  }
}

}  // namespace dynopt::qp
