// The polynomial of the last accepted step, and the search for a root along it.
#pragma once

#include <algorithm>

#include "integrate/stepper.hpp"

namespace dynopt::integrate {

class Interpolant {
 public:
  Interpolant(const Workspace& workspace, const Stepper& stepper);

  /// Notes where a step is about to start.
  void begin(double step_length);

  /// Computed on first use, since most steps need none.
  std::span<const double> coefficients(Part part);

  /// A part, or its derivative of some order with respect to time, at a share of the step.
  void evaluate(Part part, double theta, double* out, int derivative = 0);

  /// Some of the entries of a part, from `first` on.
  void evaluate_entries(Part part, double theta, int first, std::span<double> out);

  /// The state at a share of the step. It stays valid until that lane is used again.
  Point point(double theta, int lane = 0);

  /// The first share in (low, high] at which `distance(theta)` is no longer negative, given its
  /// values at both ends, by the Illinois method safeguarded with bisection.
  template <class Distance>
  double locate(double low, double below, double high, double above, Distance distance) const {
    const double resolution = 2 * kEpsilon * std::max(1.0, std::abs(start / h));
    int last_side = 0;
    for (int iteration = 1; high - low > 2 * resolution; ++iteration) {
      double theta = low + (high - low) * below / (below - above);
      if (iteration % 4 == 0 || !std::isfinite(theta)) theta = (low + high) / 2;
      theta = std::clamp(theta, low + resolution, high - resolution);
      const double value = distance(theta);
      const int side = value >= 0 ? 1 : -1;
      (side > 0 ? high : low) = theta;
      (side > 0 ? above : below) = value;
      if (side == last_side) (side > 0 ? below : above) /= 2;
      last_side = side;
    }
    return high;
  }

  double start = 0, h = 0;

 private:
  const Workspace& work_;
  const Stepper& stepper_;
  int degree_;
  std::array<std::vector<double>, 2> coefficients_;
  std::array<bool, 2> ready_{};
  std::vector<double> start_state_, values_, slopes_;
};

}  // namespace dynopt::integrate
