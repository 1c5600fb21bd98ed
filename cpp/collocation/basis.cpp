#include "collocation/basis.hpp"

#include <stdexcept>
#include <utility>

#include "collocation/piecewise.hpp"

namespace dynopt {
namespace {

/// The Legendre polynomials of degrees n and n - 1, shifted to [0, 1].
std::pair<double, double> legendre(int n, double place) {
  double current = 1;
  double previous = 0;
  for (int k = 0; k < n; ++k) {
    const double next = ((2 * k + 1) * (2 * place - 1) * current - k * previous) / (k + 1);
    previous = std::exchange(current, next);
  }
  return {current, previous};
}

/// The zeros of P_n (Gauss) or of P_n - P_(n-1) (Radau IIA), by bisection.
std::vector<double> collocation_points(Scheme scheme, int count) {
  constexpr int kCells = 257;  // finer than the closest zeros, and odd so as to miss 1/2
  const auto positive = [&](double place) {
    const auto [current, previous] = legendre(count, place);
    return (scheme == Scheme::kRadau ? current - previous : current) > 0;
  };
  std::vector<double> zeros;
  for (int cell = 0; cell + 1 < kCells; ++cell) {
    double low = static_cast<double>(cell) / kCells;
    double high = (cell + 1.0) / kCells;
    const bool starts_positive = positive(low);
    if (starts_positive == positive(high)) continue;
    for (int step = 0; step < 54; ++step) {
      const double middle = (low + high) / 2;
      (positive(middle) == starts_positive ? low : high) = middle;
    }
    zeros.push_back((low + high) / 2);
  }
  if (scheme == Scheme::kRadau) zeros.push_back(1);
  return zeros;
}

/// Abramowitz and Stegun, 25.4.29 and 25.4.31, mapped to [0, 1].
double weight(Scheme scheme, int count, double place) {
  const double scaled = count * legendre(count, place).second;
  return (scheme == Scheme::kRadau ? place : 4 * place * (1 - place)) / (scaled * scaled);
}

}  // namespace

Basis::Basis(Scheme scheme, int count) : points(count), nodes{0.0} {
  if (count < 1 || count > kMaxPoints) throw std::invalid_argument("1 to 10 collocation points");
  for (const double place : collocation_points(scheme, count)) {
    nodes.push_back(place);
    weights.push_back(weight(scheme, count, place));
  }
  differentiation.resize(count * nodes.size());
  for (int j = 0; j < count; ++j) {
    lagrange_slopes(nodes, nodes[j + 1], std::span(differentiation).subspan(j * nodes.size()));
  }
}

}  // namespace dynopt
