#include "collocation/piecewise.hpp"

#include <algorithm>
#include <cmath>

namespace dynopt {

void lagrange_values(std::span<const double> nodes, double place, std::span<double> values) {
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    double above = 1;
    double below = 1;
    for (std::size_t k = 0; k < nodes.size(); ++k) {
      if (k == i) continue;
      above *= place - nodes[k];
      below *= nodes[i] - nodes[k];
    }
    values[i] = above / below;
  }
}

void lagrange_slopes(std::span<const double> nodes, double place, std::span<double> slopes) {
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    double value = 1;
    slopes[i] = 0;
    for (std::size_t k = 0; k < nodes.size(); ++k) {
      if (k == i) continue;
      const double gap = nodes[i] - nodes[k];
      slopes[i] = (slopes[i] * (place - nodes[k]) + value) / gap;
      value *= (place - nodes[k]) / gap;
    }
  }
}

Location locate(std::span<const double> mesh, double t, double resolution, bool after) {
  const double near = std::min(resolution, 1e-14 * std::abs(t));
  const auto inner = mesh.subspan(1, mesh.size() - 2);
  const auto next =
      after ? std::ranges::upper_bound(inner, t + near) : std::ranges::lower_bound(inner, t - near);
  const auto piece = static_cast<int>(next - inner.begin());
  const double length = mesh[piece + 1] - mesh[piece];
  return {piece, std::clamp((t - mesh[piece]) / (length > 0 ? length : HUGE_VAL), 0.0, 1.0)};
}

}  // namespace dynopt
