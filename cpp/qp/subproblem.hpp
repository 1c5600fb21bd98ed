// The quadratic subproblem of an SQP iteration, in the null space.
#pragma once

#include "qp/dual_active_set.hpp"
#include "qp/reduced_space.hpp"

namespace dynopt::qp {

/// What the quadratic model says of a step; see `Step` in sqp_steps/subproblem.py.
struct StepMeasures {
  double length, slope, violation, optimality, promise, range_work;
};

/// Minimizes (Z'g + cross)' p + p' B p / 2 within the linearized inequalities. Limits and duals
/// have a place for each watched row.
struct Subproblem {
  /// At the point where the space is linearized, whose rows have these values and multipliers. It
  /// holds until the space is linearized again.
  Subproblem(ReducedSpace& reduced, Numbers row_values, Numbers forces);

  /// The limits when no independent variable may move by more than `radius`.
  void confine(double radius, std::span<double> low, std::span<double> high) const;

  /// `cross` may be empty.
  bool solve(const InverseFactor& factor, Numbers cross, double radius, std::span<double> p,
             std::span<double> duals, const Poll& poll) const;

  /// Builds the step `range_part + Z p`, and spreads the duals over all the rows as `forces`.
  StepMeasures compose(Numbers p, Numbers duals, Numbers range_part, double radius, bool relaxed,
                       std::span<double> direction, std::span<double> forces) const;

  const ReducedSpace& space;
  std::vector<double> values, range_step;
  std::vector<double> range_changes;  // of the watched rows, along the range step
  std::vector<double> lower, upper;   // how far they may then fall and rise
  std::vector<double> active;         // their last multipliers
};

/// Writes zeros, and returns kInaccurate, if the data are not finite and ordered.
Status solve_factored(const InverseFactor& factor, Numbers gradient, const Constraints& constraints,
                      Numbers guess, std::span<double> x, std::span<double> duals,
                      const Poll& poll);

}  // namespace dynopt::qp
