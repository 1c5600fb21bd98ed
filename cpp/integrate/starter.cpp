#include "integrate/starter.hpp"

#include <algorithm>

namespace dynopt::integrate {

Starter::Starter(Workspace& workspace)
    : work_(workspace), given_(workspace.size), moved_(workspace.size) {
  if (workspace.description.is_explicit) {
    scratch_.resize(std::max(workspace.size, workspace.blocks[kSensitivity].length));
    jacobian_.resize(workspace.description.jacobian.entries());
  } else {
    solver_.emplace(workspace);
  }
}

bool Starter::settle_explicit(Part part) {
  Block& block = work_.blocks[part];
  const Point point = work_.point();
  std::ranges::fill(block.slope, 0.0);
  if (part == kSensitivity) {
    work_.jacobian({&point, 1}, jacobian_.data());
    work_.linearized_residual(jacobian_.data(), block.y.data(), block.slope.data(),
                              scratch_.data());
  } else if (!work_.residual({&point, 1}, scratch_.data())) {
    return false;
  }
  combine(block.slope.data(), block.length, {-1}, {scratch_.data()});
  return true;
}

bool Starter::settle() {
  delta_ = 0;
  work_.estimated = false;
  if (!solver_) return settle_explicit(kState);

  if (!work_.structure.regular) return settle_by_euler_steps(*solver_);
  if (solver_->solve(work_.t, 0)) return true;
  // The matrix of the slopes may be singular in its values though not in its pattern.
  const Outcome failure = work_.outcome;
  if (failure.status != Status::kSingular) return false;
  if (settle_by_euler_steps(*solver_)) return true;
  if (work_.outcome.status != Status::kInconsistent) work_.outcome = failure;
  return false;
}

bool Starter::settle_sensitivities() {
  if (!solver_) return settle_explicit(kSensitivity);
  if (!work_.structure.regular) solver_->project(kSensitivity);
  return solver_->solve_sensitivities(delta_);
}

/// False if a state had to move by more than `share` of its size, and by more than its slope
/// explains in `smooth_time`.
bool Starter::check_moves(double smooth_time, double share) {
  const Block& state = work_.blocks[kState];
  double worst = 1, extent = 0;
  for (int j = 0; j < work_.size; ++j) {
    if (work_.structure.differential[j]) extent = std::max(extent, std::abs(given_[j]));
  }
  for (int j = 0; j < work_.size; ++j) {
    if (!work_.structure.differential[j]) continue;
    const double magnitude = std::max(std::abs(given_[j]), work_.peak[j]);
    const double allowed = share * magnitude + 100 * work_.tolerance(j, magnitude) +
                           std::abs(smooth_time * state.slope[j]) + 1e4 * kEpsilon * extent;
    const double excess = std::abs(moved_[j] - given_[j]) / allowed;
    if (excess <= worst) continue;
    worst = excess;
    work_.blame(Status::kInconsistent, j);
    work_.outcome.value = moved_[j];
  }
  return worst == 1;
}

/// Each short step makes the variables of one more index consistent. A state that jumps in these
/// steps, where it should drift, breaks a hidden constraint.
bool Starter::take_euler_steps(PointSolver& solver) {
  Block& state = work_.blocks[kState];
  const int steps = work_.highest_index + 1;
  bool solved = true;
  for (int k = 1; k <= steps && solved; ++k) solved = solver.solve(work_.t + k * delta_, delta_);
  combine(moved_.data(), work_.size, {1, -steps * delta_}, {state.y.data(), state.slope.data()});
  const bool smooth = solved && check_moves(10 * steps * delta_, 1e-3);
  for (int j = 0; j < work_.size; ++j) {
    if (!work_.structure.differential[j]) continue;
    state.y[j] = smooth && work_.structure.regular ? moved_[j] : given_[j];
  }
  return smooth;
}

bool Starter::settle_by_euler_steps(PointSolver& solver) {
  const Block& state = work_.blocks[kState];
  work_.estimated = true;
  if (!work_.structure.regular) {
    given_ = state.y;
    solver.project(kState);
    moved_ = state.y;
    if (!check_moves(0, 1e-6)) return false;
  }
  given_ = state.y;
  // Rounding errors grow like delta^(1 - index), so index 3 needs longer steps.
  const double share = work_.highest_index > 2 ? 1e-5 : 1e-7;
  const double length =
      std::max(share * std::abs(work_.horizon), 1e4 * kEpsilon * std::abs(work_.t));
  delta_ = std::copysign(length, work_.horizon);
  if (take_euler_steps(solver)) return true;
  delta_ *= 0.01;  // a fast transient looks like a jump until it is resolved
  return take_euler_steps(solver);
}

}  // namespace dynopt::integrate
