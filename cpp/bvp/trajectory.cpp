#include "bvp/trajectory.hpp"

#include <algorithm>
#include <cmath>

namespace dynopt::bvp {
namespace {

using Polynomial = std::array<long double, kPoints + 1>;  // by rising power

long double evaluate(const Polynomial& polynomial, long double s) {
  long double value = 0;
  for (int k = kPoints; k >= 0; --k) value = value * s + polynomial[k];
  return value;
}

Polynomial derivative(const Polynomial& polynomial) {
  Polynomial result{};
  for (int k = 1; k <= kPoints; ++k) result[k - 1] = k * polynomial[k];
  return result;
}

Polynomial times_root(const Polynomial& polynomial, long double root, long double divisor) {
  Polynomial result{};
  for (int k = 0; k <= kPoints; ++k) {
    result[k] = ((k > 0 ? polynomial[k - 1] : 0) - root * polynomial[k]) / divisor;
  }
  return result;
}

Lobatto make_lobatto() {
  const double inner = std::sqrt(1.0 / 3 - 2 * std::sqrt(7.0) / 21);
  const double outer = std::sqrt(1.0 / 3 + 2 * std::sqrt(7.0) / 21);
  Lobatto table{};
  table.node = {0, (1 - outer) / 2, (1 - inner) / 2, (1 + inner) / 2, (1 + outer) / 2, 1};
  const auto& node = table.node;
  for (int j = 0; j < kPoints; ++j) {
    Polynomial lagrange{1};
    for (int m = 0; m < kPoints; ++m) {
      if (m != j) lagrange = times_root(lagrange, node[m], node[j] - node[m]);
    }
    const Polynomial shape = times_root(lagrange, 0, j == 0 ? 1 : node[j]);
    std::copy(shape.begin() + 1, shape.end(), table.shape[j].begin());
    for (int i = 0; i < kPoints; ++i) table.slope[i][j] = evaluate(derivative(shape), node[i]);
    for (int i = 0; i < kSteps; ++i) {
      const double middle = (node[i] + node[i + 1]) / 2;
      table.middle_value[i][j] = evaluate(shape, middle);
      table.middle_slope[i][j] = evaluate(lagrange, middle);
    }
  }
  return table;
}

}  // namespace

const Lobatto& Lobatto::get() {
  static const Lobatto table = make_lobatto();
  return table;
}

Lobatto::Weights Lobatto::value_weights(double s) const {
  Weights powers{s}, weights;
  for (int k = 1; k < kPoints; ++k) powers[k] = powers[k - 1] * s;
  for (int j = 0; j < kPoints; ++j) weights[j] = dot(shape[j], powers);
  return weights;
}

Trajectory Trajectory::polygon(std::vector<double> mesh, std::span<const double> node_values,
                               std::span<const double> parameters) {
  const int n = static_cast<int>(node_values.size() / mesh.size());
  Trajectory result{n, std::move(mesh), {}, {}};
  for (int element = 0; element < result.elements(); ++element) {
    const double* const left = &node_values[static_cast<std::size_t>(element) * n];
    for (int i = 0; i < kSteps; ++i) {
      for (int k = 0; k < n; ++k) {
        result.unknowns.push_back(std::lerp(left[k], left[n + k], Lobatto::get().node[i]));
      }
    }
  }
  result.unknowns.insert(result.unknowns.end(), node_values.end() - n, node_values.end());
  result.unknowns.insert(result.unknowns.end(), parameters.begin(), parameters.end());
  return result;
}

std::vector<double> Trajectory::abscissae() const {
  const auto& node = Lobatto::get().node;
  std::vector<double> x(points(), mesh.back());
  for (int element = 0; element < elements(); ++element) {
    for (int i = 0; i < kSteps; ++i) {
      x[kSteps * element + i] = mesh[element] + node[i] * length(element);
    }
  }
  return x;
}

Lobatto::Weights Trajectory::data(int element, int state) const {
  const int first = kSteps * element;
  Lobatto::Weights result{length(element) * slope(first, state)};
  for (int j = 1; j < kPoints; ++j) result[j] = value(first + j, state) - value(first, state);
  return result;
}

Trajectory Trajectory::on(std::vector<double> new_mesh, const std::vector<bool>& smooth) const {
  const Lobatto& lobatto = Lobatto::get();
  Trajectory result{states, std::move(new_mesh), {}, {}};
  result.unknowns.reserve(static_cast<std::size_t>(result.points()) * states + parameters().size());
  int element = 0;
  for (const double x : result.abscissae()) {
    while (element + 1 < elements() && x >= mesh[element + 1]) ++element;
    const double s = (x - mesh[element]) / length(element);
    const int first = kSteps * element;
    if (smooth[element]) {
      const Lobatto::Weights weights = lobatto.value_weights(s);
      for (int k = 0; k < states; ++k) {
        result.unknowns.push_back(value(first, k) + dot(weights, data(element, k)));
      }
      continue;
    }
    int i = 0;
    while (i + 1 < kSteps && s > lobatto.node[i + 1]) ++i;
    const double share = (s - lobatto.node[i]) / (lobatto.node[i + 1] - lobatto.node[i]);
    for (int k = 0; k < states; ++k) {
      result.unknowns.push_back(std::lerp(value(first + i, k), value(first + i + 1, k), share));
    }
  }
  result.unknowns.insert(result.unknowns.end(), parameters().begin(), parameters().end());
  return result;
}

std::vector<double> Trajectory::coefficients() const {
  const Lobatto& lobatto = Lobatto::get();
  const std::size_t plane = static_cast<std::size_t>(elements()) * states;
  std::vector<double> result((kPoints + 1) * plane);
  for (int element = 0; element < elements(); ++element) {
    for (int k = 0; k < states; ++k) {
      double* const to = &result[element * states + k];
      const Lobatto::Weights given = data(element, k);
      to[kPoints * plane] = value(kSteps * element, k);
      double scale = 1;
      for (int power = 1; power <= kPoints; ++power) {
        double sum = 0;
        for (int j = 0; j < kPoints; ++j) sum += lobatto.shape[j][power - 1] * given[j];
        scale /= length(element);
        to[(kPoints - power) * plane] = sum * scale;
      }
    }
  }
  return result;
}

}  // namespace dynopt::bvp
