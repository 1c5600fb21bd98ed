#include "nlp/line_search.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace dynopt {
namespace {

// The constants of the paper's section 2.4.
constexpr double kViolationMargin = 1e-5;
constexpr double kMeritMargin = 1e-8;
constexpr double kArmijo = 1e-8;
constexpr double kMeritPower = 2.3;
constexpr double kViolationPower = 1.1;
constexpr int kCorrections = 4;
constexpr int kBlockedBeforeReset = 5;

}  // namespace

void FilterLineSearch::reset(double violation) {
  filter_.clear();
  blocked_ = 0;
  small_violation_ = 1e-4 * std::max(1.0, violation);
  largest_violation_ = 1e4 * std::max(1.0, violation);
}

void FilterLineSearch::forbid(const Point& point, double mu) {
  filter_.push_back(
      {(1 - kViolationMargin) * point.violation, point.merit(mu) - kMeritMargin * point.violation});
}

double FilterLineSearch::slope(const Iterate& at, const Direction& direction, double mu) const {
  double objective = 0;
  double barrier = 0;
  for (int i = 0; i < form_.variables; ++i) objective += at.gradient[i] * direction.w[i];
  for (int k = 0; k < form_.bounds(); ++k) {
    barrier += direction.distances[k] * (form_.bound_damping[k] - 1 / at.distances[k]);
  }
  return objective + mu * barrier;
}

/// Equation 23, for the decrease `descent` of the merit along a unit step.
double FilterLineSearch::shortest_step(const Point& at, double descent) const {
  double step = kViolationMargin;
  if (descent > 0) step = std::min(step, kMeritMargin * at.violation / descent);
  if (descent > 0 && at.violation <= small_violation_) {
    step = std::min(step, std::pow(at.violation, kViolationPower) / std::pow(descent, kMeritPower));
  }
  return std::max(0.05 * step, 1e-12);
}

bool FilterLineSearch::accept(const Point& at, const Point& trial, double step, double descent,
                              double mu) {
  if (!trial.finite() || trial.violation > largest_violation_) return false;
  // The program is scaled, so a residual that grows past one has left the linearization's reach.
  if (trial.violation > std::max(at.violation, 1.0) &&
      largest_magnitude(trial.residuals) > std::max(1.0, 2 * largest_magnitude(at.residuals)))
    return false;
  const double rounding =
      1e-14 * (std::abs(at.objective) + mu * std::abs(at.barrier) + form_.variables);
  const double gain = at.merit(mu) - trial.merit(mu) + rounding;
  const bool switching = descent > 0 && step * std::pow(descent, kMeritPower) >
                                            std::pow(at.violation, kViolationPower);
  const bool armijo = gain >= kArmijo * step * descent;
  const bool progress = switching && at.violation <= small_violation_
                            ? armijo
                            : trial.violation <= (1 - kViolationMargin) * at.violation ||
                                  gain >= kMeritMargin * at.violation;
  // A step towards feasibility must not buy it with an explosion of the objective.
  if (!progress || -gain > 1e5 * std::max<double>(form_.variables, std::abs(at.merit(mu))))
    return false;
  const auto dominates = [&](const Entry& entry) {
    return trial.violation > entry.violation && trial.merit(mu) > entry.merit + rounding;
  };
  if (std::ranges::any_of(filter_, dominates)) {
    filter_refused_ = true;
    return false;
  }
  if (!switching || !armijo) forbid(at, mu);
  return true;
}

double FilterLineSearch::search(const Iterate& at, Direction& direction,
                                std::span<const double> targets, const Request& request,
                                Point& trial) {
  blocked_ = std::exchange(filter_refused_, false) ? blocked_ + 1 : 0;
  if (blocked_ >= kBlockedBeforeReset) {  // old entries hold the iteration back (section 3.2)
    clear();
    blocked_ = 0;
    largest_violation_ = std::max(largest_violation_ / 10, 10 * at.violation);
  }
  const double descent = -slope(at, direction, request.mu);
  const double shortest = shortest_step(at, descent);
  const bool negligible =
      largest_magnitude(direction.w) < 1e-11;  // the tests would see only rounding
  double step = std::min(request.longest, request.fraction * direction.primal_limit);
  for (bool first = true; first || (request.backtrack && step >= shortest); first = false) {
    form_.evaluate(at, direction, step, trial);
    if ((negligible && trial.finite()) || accept(at, trial, step, descent, request.mu)) return step;
    if (first && trial.finite() && trial.violation >= at.violation && request.longest == 1) {
      const double corrected = correct(at, direction, targets, request, step, descent, trial);
      if (corrected > 0) return corrected;
    }
    step /= 2;
  }
  return 0;
}

/// Steps that also remove the violation that the rejected one left (section 2.4).
double FilterLineSearch::correct(const Iterate& at, Direction& direction,
                                 std::span<const double> targets, const Request& request,
                                 double step, double descent, Point& trial) {
  form_.resize(corrected_);
  corrected_residuals_ = at.residuals;
  double length = step;
  for (int count = 0; count < kCorrections; ++count) {
    for (int r = 0; r < form_.rows; ++r)
      corrected_residuals_[r] = length * corrected_residuals_[r] + trial.residuals[r];
    if (!newton_.solve(at, corrected_residuals_, targets, true, corrected_)) break;
    const double before = trial.violation;
    length = std::min(1.0, request.fraction * corrected_.primal_limit);
    form_.evaluate(at, corrected_, length, trial);
    if (accept(at, trial, step, descent, request.mu)) {
      std::swap(direction, corrected_);
      return length;
    }
    if (!(trial.violation < 0.99 * before)) break;
  }
  return 0;
}

}  // namespace dynopt
