// Collocation points on [0, 1], with the Lagrange basis through 0 and those points. On Gauss-type
// points that basis is well conditioned, and its coefficients are values that a user can bound.
#pragma once

#include <vector>

namespace dynopt {

enum class Scheme { kRadau, kLegendre };

struct Basis {
  static constexpr int kMaxPoints = 10;

  /// Throws std::invalid_argument unless there are 1 to kMaxPoints points.
  Basis(Scheme scheme, int count);

  int points;
  std::vector<double> nodes;            // 0, then the collocation points
  std::vector<double> weights;          // of the quadrature rule on the collocation points
  std::vector<double> differentiation;  // the slopes at each collocation point, by rows
};

}  // namespace dynopt
