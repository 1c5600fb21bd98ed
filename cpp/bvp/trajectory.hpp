// A solution of a boundary value problem, as polynomials through six Lobatto points.
#pragma once

#include <array>
#include <span>
#include <vector>

namespace dynopt::bvp {

/// Points in each element, both ends included. The polynomials have this degree, and their slope
/// is right at every point, so the solution is smooth and its error falls as h^7.
constexpr int kPoints = 6;
constexpr int kSteps = kPoints - 1;

/// The element [0, 1]. Its polynomial is the start value plus the `shape` functions times the data:
/// first the slope at the start, and then the rise to each later point.
struct Lobatto {
  using Weights = std::array<double, kPoints>;
  static const Lobatto& get();

  [[nodiscard]] Weights value_weights(double s) const;

  Weights node;
  std::array<Weights, kPoints> shape;  // [datum][power - 1]
  std::array<Weights, kPoints> slope;  // [point][datum]
  /// Halfway between the points: the value from the data, and the slope from those at the points,
  /// which needs no division by a short element's length.
  std::array<Weights, kSteps> middle_value, middle_slope;
};

struct Trajectory {
  /// The polygon through `node_values`, which holds the states node by node.
  static Trajectory polygon(std::vector<double> mesh, std::span<const double> node_values,
                            std::span<const double> parameters);

  [[nodiscard]] int elements() const { return static_cast<int>(mesh.size()) - 1; }
  [[nodiscard]] int points() const { return kSteps * elements() + 1; }
  [[nodiscard]] double length(int element) const { return mesh[element + 1] - mesh[element]; }
  [[nodiscard]] std::vector<double> abscissae() const;
  [[nodiscard]] std::span<const double> parameters() const {
    return std::span(unknowns).subspan(static_cast<std::size_t>(points()) * states);
  }
  [[nodiscard]] double value(int point, int state) const {
    return unknowns[point * states + state];
  }
  [[nodiscard]] double slope(int point, int state) const {
    return slopes[state * points() + point];
  }

  /// What the shape functions multiply.
  [[nodiscard]] Lobatto::Weights data(int element, int state) const;

  /// The same function on another mesh, without slopes. Elements that are not marked `smooth` are
  /// read as polygons, since their polynomials may swing wildly.
  [[nodiscard]] Trajectory on(std::vector<double> new_mesh, const std::vector<bool>& smooth) const;

  /// By falling power of x minus the element's start, then element, then state.
  [[nodiscard]] std::vector<double> coefficients() const;

  int states = 0;
  std::vector<double> mesh;
  std::vector<double> unknowns;  // the states point by point, then the parameters
  std::vector<double> slopes;    // the right-hand side there, state by state
};

inline double dot(const Lobatto::Weights& a, const Lobatto::Weights& b) {
  double sum = 0;
  for (int j = 0; j < kPoints; ++j) sum += a[j] * b[j];
  return sum;
}

}  // namespace dynopt::bvp
