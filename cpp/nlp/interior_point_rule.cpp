// How the interior-point method chooses its barrier parameter.
#include <algorithm>
#include <cmath>

#include "nlp/interior_point.hpp"

namespace dynopt {
namespace {

constexpr double kLargestBarrier = 10;
constexpr std::size_t kRememberedErrors = 4;
constexpr int kJam = 3;  // steps in a row that a bound cuts to less than half

}  // namespace

/// Low enough that the barrier's total pull on the objective is within the tolerance.
double InteriorPoint::final_barrier() const {
  const double share = std::abs(at_.objective) / std::max(1, form_.bounds());
  return run_.options->tolerance * std::clamp(share, 1e-6, 0.1);
}

/// The adaptive rule holds while the optimality error keeps falling below one of its last values.
void InteriorPoint::choose_rule(const Errors& errors) {
  std::vector<double>& recent = run_.recent_errors;
  const double error = errors.primal + errors.dual + errors.mean_complementarity;
  if (recent.size() < kRememberedErrors || error < 0.9999 * std::ranges::max(recent)) {
    run_.adaptive = true;
    if (recent.size() == kRememberedErrors) recent.erase(recent.begin());
    recent.push_back(error);
  } else if (run_.adaptive) {
    run_.adaptive = false;
    set_barrier(0.8 * errors.mean_complementarity);
  }
}

/// Under too low a barrier each step stops at the next bound, long before the optimum.
void InteriorPoint::loosen_jam(const Errors& errors) {
  const bool blocked = run_.result.iterations > 0 && direction_.primal_limit < 0.5;
  run_.blocked_steps = blocked ? run_.blocked_steps + 1 : 0;
  const double ceiling = std::min(0.01 * errors.dual, kFirstBarrier);
  if (run_.blocked_steps < kJam || run_.mu >= 0.01 * errors.dual) return;
  run_.blocked_steps = 0;
  run_.adaptive = false;
  set_barrier(std::max(run_.mu, std::min(10 * run_.mu, ceiling)));
}

void InteriorPoint::set_barrier(double mu) {
  run_.mu = std::max(std::min(mu, kLargestBarrier), final_barrier());
  if (form_.bounds() > 0) line_search_.clear();
}

/// Equation 7 of Waechter and Biegler, once the barrier problem is solved well enough.
void InteriorPoint::lower_barrier(const Errors& errors) {
  while (run_.mu > 1.5 * final_barrier() &&
         errors.overall(run_.mu) <= std::max(10 * run_.mu, run_.options->tolerance)) {
    set_barrier(std::min(0.2 * run_.mu, std::pow(run_.mu, 1.5)));
  }
}

/// Sets mu by how far the step to mu = 0 gets, and aims the next at that step's second-order error.
bool InteriorPoint::probe(const Errors& errors) {
  std::ranges::fill(targets_, 0.0);
  if (!newton_.solve(at_, at_.residuals, targets_, false, direction_)) return false;
  const double primal = std::min(1.0, direction_.primal_limit);
  const double dual = std::min(1.0, direction_.dual_limit);
  const int bounds = form_.bounds();
  double reached = 0;
  for (int k = 0; k < bounds; ++k) {
    reached +=
        (at_.distances[k] + primal * direction_.distances[k]) * (at_.z[k] + dual * direction_.z[k]);
  }
  if (!std::isfinite(reached)) return false;
  const double ratio = std::clamp(reached / bounds / errors.mean_complementarity, 0.0, 1.0);
  // The linear model promises too much far from feasibility, and where the problem is not convex.
  const bool convex = newton_.shift() == 0;
  const double missed = errors.primal * std::min(0.01, 100 * errors.primal);
  const double far = std::max(missed, convex ? 0 : 0.1 * errors.dual);
  const double least = std::clamp(far, convex ? 0 : 0.2 * run_.mu, run_.mu);
  set_barrier(std::max(ratio * ratio * ratio * errors.mean_complementarity, least));
  const double trust = convex ? primal * dual : 0;
  for (int k = 0; k < bounds; ++k)
    targets_[k] = run_.mu - trust * direction_.distances[k] * direction_.z[k];
  return true;
}

}  // namespace dynopt
