// The first iterate of the interior-point method, from a guess or from an earlier solution.
#include <algorithm>
#include <cmath>

#include "nlp/interior_point.hpp"

namespace dynopt {
namespace {

constexpr double kBoundPush = 1e-2;

}  // namespace

bool InteriorPoint::start_cold() {
  form_.push_inside(at_.w, 0, kBoundPush);
  form_.reset_slacks(at_);
  form_.push_inside(at_.w, form_.variables, kBoundPush);
  form_.evaluate(at_);
  run_.warm = false;
  return restart(run_.options->cautious ? 10 * kFirstBarrier : kFirstBarrier);
}

/// Takes the active bounds from stationarity, and mu from how far the start is from optimal.
bool InteriorPoint::start_warm(std::span<const double> multipliers) {
  form_.push_inside(at_.w, 0, 1e-14);
  form_.reset_slacks(at_);
  form_.push_inside(at_.w, form_.variables, 1e-14);
  form_.evaluate(at_);
  std::ranges::copy(multipliers, at_.y.begin());
  if (!at_.finite() || !form_.differentiate(at_, 1)) return start_cold();

  for (int k = 0; k < form_.bounds(); ++k) {
    const double force = form_.bound_sign[k] * at_.lagrangian[form_.bound_index[k]];
    at_.z[k] = force > at_.distances[k] ? force : 0;
  }
  const Errors errors = form_.errors(at_, trial_.w);
  const double distance = std::max(errors.primal, 1e-2 * errors.dual);
  run_.mu = std::max(std::min(std::pow(distance, 1.5), 3e-4), final_barrier());
  run_.warm = true;
  const bool moved = centre();
  for (int k = 0; k < form_.bounds(); ++k) at_.z[k] = run_.mu / at_.distances[k];
  return !moved || (at_.finite() && form_.differentiate(at_, 1)) || start_cold();
}

/// Moves away from each bound until distance times force is mu, keeping their difference.
bool InteriorPoint::centre() {
  bool moved = false;
  for (int k = 0; k < form_.bounds(); ++k) {
    const int i = form_.bound_index[k];
    const double gap = at_.z[k] - at_.distances[k];
    const double centred = gap > 0 ? 2 * run_.mu / (std::sqrt(gap * gap + 4 * run_.mu) + gap)
                                   : 0.1 * std::sqrt(run_.mu);
    const double lack =
        std::min(centred, 0.1 * (form_.upper(i) - form_.lower(i))) - at_.distances[k];
    if (lack <= 0) continue;
    at_.w[i] += form_.bound_sign[k] * lack;
    moved = true;
  }
  if (moved) form_.evaluate(at_);
  return moved;
}

/// Gives the present primal point new multipliers.
bool InteriorPoint::restart(double mu) {
  run_.mu = mu;
  run_.recent_errors.clear();
  line_search_.clear();
  for (int k = 0; k < form_.bounds(); ++k) at_.z[k] = mu / at_.distances[k];
  std::ranges::fill(at_.y, 0.0);
  if (!at_.finite() || !form_.differentiate(at_, 1)) return false;
  estimate_multipliers();
  return true;
}

/// Least-squares multipliers, without which the first Hessian lacks the constraints' curvature.
void InteriorPoint::estimate_multipliers() {
  if (largest_magnitude(at_.gradient) == 0) return;
  std::ranges::fill(trial_.residuals, 0.0);
  std::ranges::fill(at_.hessian, 0.0);
  std::ranges::fill(targets_, 0.0);
  if (newton_.factor(at_, 1.0) &&
      newton_.solve(at_, trial_.residuals, targets_, false, direction_)) {
    const auto moderate = [&](double y) { return std::abs(y) < 100.0 * form_.variables; };
    if (std::ranges::all_of(direction_.y, moderate)) at_.y = direction_.y;
  }
  form_.differentiate(at_, 1);
}

}  // namespace dynopt
