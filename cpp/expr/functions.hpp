// Functions that a graph refers to without holding their formulas.
#pragma once

#include <algorithm>
#include <array>
#include <span>
#include <vector>

namespace dynopt {

/// A piecewise cubic. Piece i lies between breaks i - 1 and i; the first and last are unbounded.
struct Table {
  std::vector<double> breaks;
  std::vector<std::array<double, 4>> pieces;  // in rising powers of the distance from the start

  /// The derivative of the given order (0 to 3) at `x`, of the piece that holds `side`.
  [[nodiscard]] double evaluate(double x, double side, int order) const {
    const auto piece = std::upper_bound(breaks.begin(), breaks.end(), side) - breaks.begin();
    const auto& c = pieces[piece];
    const double d = x - breaks[piece > 0 ? piece - 1 : 0];
    if (order == 0) return c[0] + d * (c[1] + d * (c[2] + d * c[3]));
    if (order == 1) return c[1] + d * (2 * c[2] + 3 * d * c[3]);
    return order == 2 ? 2 * c[2] + 6 * d * c[3] : 6 * c[3];
  }
};

/// A black box. Its entries are numbered through the values, then the Jacobian by rows, then the
/// second derivatives, so that entry k has the partial derivatives `outputs + k inputs + j`.
class External {
 public:
  External(int input_count, int output_count) : inputs(input_count), outputs(output_count) {}
  virtual ~External() = default;

  /// Writes the `outputs * inputs^order` derivatives of one order. May throw.
  virtual void evaluate(std::span<const double> arguments, int order,
                        std::span<double> result) const = 0;

  const int inputs, outputs;
};

}  // namespace dynopt
