// The equations F(t, y, y', p) = 0 as the integrators see them.
#pragma once

#include <span>
#include <vector>

#include "integrate/structure.hpp"

namespace dynopt::integrate {

/// The most points that one call evaluates.
constexpr int kLanes = 4;

struct Point {
  double t;
  const double* y;
  const double* slope;
};

/// A discontinuity. The equations read the switch's mode in place of its argument, and the mode is
/// held during a step, so a step never sees a jump. An argument with k thresholds at or below it
/// selects modes[k]. Without thresholds, the mode is the argument rounded down.
struct Switch {
  std::vector<double> thresholds;  // ascending
  std::vector<double> modes;       // one more than thresholds

  /// The mode holds for low <= argument < high.
  struct Range {
    double low, high, mode;
  };
  Range range_of(double argument) const;
};

/// All that is fixed about a system; threads share it.
struct Description {
  int size = 0;
  int parameters = 0;
  std::vector<int> varying;  // the parameters that have columns in the Jacobians
  bool is_explicit = false;  // F = y' - f(t, y, p)
  Pattern jacobian;
  Structure structure;
  std::vector<double> lower, upper;  // where to look for algebraic variables at the start
  std::vector<Switch> switches;
  Pattern switch_jacobian;  // has t as one more column, after p

  int time_column() const { return 2 * size + static_cast<int>(varying.size()); }
};

/// An evaluator, for one thread at a time. Results come point after point.
class System {
 public:
  explicit System(const Description& fixed)
      : description(fixed), parameters(fixed.parameters), modes(fixed.switches.size()) {
    released.reserve(modes.size());
  }
  virtual ~System() = default;

  virtual void residual(std::span<const Point> points, double* values) = 0;
  virtual void jacobian(std::span<const Point> points, double* values) = 0;
  virtual void switch_arguments(std::span<const Point> /*points*/, double* /*values*/) {}
  virtual void switch_jacobian(const Point& /*point*/, double* /*values*/) {}
  /// To be called after a change to `parameters` or `modes`.
  virtual void refresh() {}

  const Description& description;
  std::vector<double> parameters, modes;
  std::vector<int> released;  // switches whose modes are not held, but follow their arguments
};

}  // namespace dynopt::integrate
