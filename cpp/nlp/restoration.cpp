#include "nlp/restoration.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace dynopt {
namespace {

constexpr double kSmallestShare = 1e-6;
constexpr double kLeastDamping = 1e-10;

double squared_norm(const Vector& v) {
  return std::inner_product(v.begin(), v.end(), v.begin(), 0.0);
}

}  // namespace

void Restoration::begin(Iterate& at) {
  // The main iteration may have jammed against bounds, where no step has room.
  const Point jammed = at;
  form_.push_inside(at.w, 0, std::min(1e-3, 1e-1 * largest_magnitude(at.residuals)));
  form_.evaluate(at);
  if (!at.finite()) static_cast<Point&>(at) = jammed;
  zeros_.assign(form_.rows, 0.0);
  first_norm_ = std::sqrt(squared_norm(jammed.residuals));
  barrier_share_ = 1;
  damping_ = 1e-2;
  quiet_steps_ = 0;
  mu_ = 0;
}

double Restoration::merit(const Point& point) const {
  return squared_norm(point.residuals) / (2 * softness_) + mu_ * point.barrier;
}

double Restoration::descent(const Iterate& at, const Direction& direction) const {
  double slope =
      std::inner_product(at.lagrangian.begin(), at.lagrangian.end(), direction.w.begin(), 0.0);
  for (int k = 0; k < form_.bounds(); ++k) {
    slope += mu_ * direction.distances[k] * (form_.bound_damping[k] - 1 / at.distances[k]);
  }
  return -slope;
}

Restoration::Progress Restoration::step(Iterate& at, Point& trial, Direction& direction) {
  softness_ = largest_magnitude(at.residuals);
  if (softness_ == 0) return Progress::kRestored;
  // The barrier's weight is a share of the violation, so that it never hides a way to reduce it.
  const double infeasibility = squared_norm(at.residuals) / (2 * softness_);
  const bool first = mu_ == 0;
  mu_ = barrier_share_ * infeasibility / std::max(1, form_.bounds());
  for (int k = 0; first && k < form_.bounds(); ++k) at.z[k] = mu_ / at.distances[k];
  for (int r = 0; r < form_.rows; ++r) at.y[r] = at.residuals[r] / softness_;
  targets_.assign(form_.bounds(), mu_);
  if (!form_.differentiate(at, 0)) return Progress::kFailed;
  // Gauss-Newton is quickest towards a feasible point; the curvature matters if there is none.
  if (barrier_share_ > 1e-2) std::ranges::fill(at.hessian, 0.0);
  if (!newton_.factor(at, damping_, softness_) ||
      !newton_.solve(at, zeros_, targets_, true, direction)) {
    return Progress::kFailed;
  }

  const double predicted = descent(at, direction);
  const double current = merit(at);
  const double longest = std::min(1.0, 0.99 * direction.primal_limit);
  bool moved = false;
  for (length_ = longest; length_ > 1e-10 * longest; length_ /= 2) {
    form_.evaluate(at, direction, length_, trial);
    moved = trial.finite() && merit(trial) <= current - 1e-4 * length_ * predicted;
    if (moved) break;
  }
  if (moved) {
    std::swap(static_cast<Point&>(at), trial);
    form_.take_dual_step(at, direction, std::min(1.0, 0.99 * direction.dual_limit), mu_);
  }
  damping_ =
      std::clamp(length_ == longest ? damping_ / 10 : damping_ * (length_ < 0.2 * longest ? 10 : 2),
                 kLeastDamping, 1e6);

  const double norm = std::sqrt(squared_norm(at.residuals));
  if (norm < 0.1 * first_norm_) return Progress::kRestored;
  if (!moved || predicted < 0.1 * barrier_share_ * infeasibility) {
    quiet_steps_ += barrier_share_ <= kSmallestShare ? 1 : 0;
    barrier_share_ = std::max(barrier_share_ / 10, kSmallestShare);
  }
  if (quiet_steps_ < 3) return Progress::kContinue;
  return norm < 0.9 * first_norm_ ? Progress::kRestored : Progress::kStationary;
}

}  // namespace dynopt
