// A program in the form that an interior-point method works on: equalities and bounds alone.
#pragma once

#include <span>
#include <vector>

#include "nlp/nlp.hpp"

namespace dynopt {

using Vector = std::vector<double>;

/// A primal point with all that is known without derivatives.
struct Point {
  Vector w;          // the variables, then a slack for each inequality
  Vector residuals;  // of the rows
  Vector distances;  // to each bound
  double objective = 0;
  double violation = 0;  // the 1-norm of the residuals
  double barrier = 0;    // minus the sum of the distances' logarithms

  [[nodiscard]] bool finite() const;
  [[nodiscard]] double merit(double mu) const { return objective + mu * barrier; }
};

/// A primal-dual point with its derivatives.
struct Iterate : Point {
  Vector y, z;  // the multipliers of the rows, and of the bounds
  Vector gradient, jacobian, hessian;
  Vector lagrangian;  // the gradient of f + y . residuals with respect to w
};

struct Direction {
  Vector w, y, z;
  Vector distances;
  double primal_limit = 1, dual_limit = 1;  // the steps at which the first bound is reached
};

/// The largest terms in the optimality conditions.
struct Errors {
  double primal = 0, dual = 0, complementarity = 0, least_complementarity = 0;
  double mean_complementarity = 0;

  /// For the barrier problem with parameter `mu`.
  [[nodiscard]] double overall(double mu) const;
};

class BarrierForm {
 public:
  explicit BarrierForm(Nlp& program);

  /// Reads the program's bounds anew.
  void refresh();

  void resize(Point& point) const;
  void resize(Iterate& iterate) const;
  void resize(Direction& direction) const;

  /// Moves entry `first` onwards of w at least `margin` inside the bounds.
  void push_inside(Vector& w, int first, double margin) const;
  /// Sets the slacks to their rows' values.
  void reset_slacks(Point& point) const;
  /// Fills in the point from its `w`.
  void evaluate(Point& point) const;
  /// Evaluates `from.w + step * along.w`.
  void evaluate(const Point& from, const Direction& along, double step, Point& trial) const;
  /// Derivatives for the objective `weight f`. False if any is not finite.
  bool differentiate(Iterate& iterate, double weight) const;
  void update_lagrangian(Iterate& iterate, double weight) const;
  [[nodiscard]] Errors errors(const Iterate& iterate, Vector& scratch) const;
  /// If the rows' relaxed bounds gain the objective more than `allowed`, takes back the
  /// relaxation where it does, and returns true. The iterate must then be evaluated again.
  bool tighten(Iterate& iterate, double allowed);
  /// Keeps each z within a wide factor of its central value (Waechter and Biegler, equation 16).
  void take_dual_step(Iterate& iterate, const Direction& along, double step, double mu) const;

  [[nodiscard]] double lower(int i) const {
    return i < variables ? nlp.lower[i] : nlp.row_lower[slack_rows[i - variables]];
  }
  [[nodiscard]] double upper(int i) const {
    return i < variables ? nlp.upper[i] : nlp.row_upper[slack_rows[i - variables]];
  }
  [[nodiscard]] int bounds() const { return static_cast<int>(bound_index.size()); }

  /// With one bound only, the barrier has a slight linear term so that it cannot push a variable
  /// away for ever (Waechter and Biegler, section 3.7).
  static constexpr float kDamping = 1e-5F;

  Nlp& nlp;
  const int variables, rows;
  int size = 0;  // of w
  std::vector<int> slack_rows, fixed;
  std::vector<int> bound_index;
  Vector bound_value;  // distance = sign (w[index] - value)
  std::vector<float> bound_sign, bound_damping;

 private:
  void forgive_rounding(const Iterate& iterate, Vector& forces) const;
};

double largest_magnitude(std::span<const double> values);

}  // namespace dynopt
