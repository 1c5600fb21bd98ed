#include "bvp/newton.hpp"

#include <algorithm>
#include <utility>

namespace dynopt::bvp {
namespace {

constexpr int kMostIterations = 30, kMostPolishes = 3;
constexpr double kLeastDamping = 1e-5;
constexpr double kNegligibleStep = 1e-13;

}  // namespace

Newton damped_newton(Equations& equations, Trajectory& y, std::vector<double>& residual,
                     double slope_tolerance, double condition_tolerance) {
  if (!equations.evaluate(y, residual)) return Newton::kNotFinite;
  Trajectory trial = y;
  std::vector<double> change, next_change, trial_residual;
  double damping = 1;
  for (int iteration = 0; iteration < kMostIterations; ++iteration) {
    if (!equations.factor(y)) return Newton::kNotFinite;
    const double length = equations.step(residual, change);
    bool converged = false;
    for (damping = std::min(1.0, 4 * damping);; damping /= 2) {
      if (damping < kLeastDamping) return Newton::kStuck;
      for (std::size_t i = 0; i < change.size(); ++i) {
        trial.unknowns[i] = y.unknowns[i] + damping * change[i];
      }
      if (!equations.evaluate(trial, trial_residual)) continue;
      converged = (equations.collocated(trial, trial_residual, slope_tolerance) &&
                   equations.condition_error(trial_residual) <= condition_tolerance) ||
                  (length <= kNegligibleStep && !equations.singular());
      if (converged) break;
      if (equations.step(trial_residual, next_change) < (1 - damping / 4) * length) break;
    }
    std::swap(y, trial);
    std::swap(residual, trial_residual);
    if (converged) return Newton::kConverged;
  }
  return Newton::kSlow;
}

void polish(Equations& equations, Trajectory& y, std::vector<double>& residual) {
  std::vector<double> change, trial_residual;
  double length = equations.step(residual, change);
  for (int k = 0; k < kMostPolishes && length > kNegligibleStep; ++k) {
    Trajectory trial = y;
    for (std::size_t i = 0; i < change.size(); ++i) trial.unknowns[i] += change[i];
    if (!equations.evaluate(trial, trial_residual)) return;
    const double before = std::exchange(length, equations.step(trial_residual, change));
    if (!(length < before / 2)) return;
    std::swap(y, trial);
    std::swap(residual, trial_residual);
  }
}

}  // namespace dynopt::bvp
