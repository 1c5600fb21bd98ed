#include "bvp/function.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace dynopt::bvp {
namespace {

constexpr double kDifferenceStep = 1.5e-8;

}  // namespace

bool all_finite(std::span<const double> values) {
  return std::ranges::all_of(values, [](double value) { return std::isfinite(value); });
}

void Function::jacobian(std::span<const double> in, int points,
                        std::vector<double>& entries) const {
  const std::size_t count = points;
  entries.assign(rows.size() * count, std::numeric_limits<double>::quiet_NaN());
  if (derivatives) derivatives(in, points, entries);
  if (all_finite(entries)) return;

  std::vector<double> moved(in.begin(), in.end()), base(outputs * count), nearby(base);
  values(in, points, base);
  std::vector<std::vector<std::size_t>> by_input(in.size() / count);
  for (std::size_t k = 0; k < columns.size(); ++k) by_input[columns[k]].push_back(k);
  for (std::size_t input = 0; input < by_input.size(); ++input) {
    const auto known = [&](std::size_t k) { return all_finite({&entries[k * count], count}); };
    const double* const from = &in[input * count];
    double* const to = &moved[input * count];
    // The step backwards serves points at the edge of the function's domain.
    for (const double step : {kDifferenceStep, -kDifferenceStep}) {
      if (std::ranges::all_of(by_input[input], known)) break;
      for (int i = 0; i < points; ++i) to[i] = from[i] + step * (1 + std::abs(from[i]));
      values(moved, points, nearby);
      for (const std::size_t k : by_input[input]) {
        for (std::size_t i = 0, at = rows[k] * count; i < count; ++i, ++at) {
          double& entry = entries[k * count + i];
          if (!std::isfinite(entry)) entry = (nearby[at] - base[at]) / (to[i] - from[i]);
        }
      }
    }
    std::copy_n(from, count, to);
  }
}

}  // namespace dynopt::bvp
