#include "integrate/point_solver.hpp"

#include <algorithm>

namespace dynopt::integrate {
namespace {

constexpr int kMaxIterations = 100;
constexpr double kRounding = 8 * kEpsilon;  // of a residual, relative to its terms

/// Where to look when the guess fails, as offsets from it in units of its size.
constexpr std::array kOffsets{0.0, 1.0, 0.1, -1.0, 10.0, 300.0, 1e-3, -0.5, -30.0, 1e5};

}  // namespace

PointSolver::PointSolver(Workspace& workspace)
    : work_(workspace),
      state_(workspace.blocks[kState]),
      matrix_(workspace),
      residual_(std::max(workspace.size, workspace.blocks[kSensitivity].length)),
      step_(workspace.size),
      jacobian_(workspace.description.jacobian.entries()),
      base_(workspace.size),
      iterate_(workspace.size),
      guess_(workspace.size) {}

double& PointSolver::unknown(int variable) {
  return work_.structure.differential[variable] ? state_.slope[variable] : state_.y[variable];
}

Point PointSolver::point() const { return {t_, state_.y.data(), state_.slope.data()}; }

/// The residual of the active equations; false if it is not finite.
bool PointSolver::evaluate() {
  for (int j = 0; j < work_.size && delta_ != 0; ++j) {
    if (work_.structure.differential[j]) state_.y[j] = base_[j] + delta_ * state_.slope[j];
  }
  const Point at = point();
  work_.system.residual({&at, 1}, residual_.data());
  ++work_.outcome.counts.residuals;
  for (int j = 0; j < work_.size; ++j) {
    double& value = residual_[work_.structure.equation_of[j]];
    if (!is_active(j)) value = 0;
    if (!std::isfinite(value)) return work_.blame(Status::kNotFinite, j);
  }
  return true;
}

/// Sets the Jacobian with respect to the active unknowns, and their weights. Returns the largest
/// residual relative to the terms of its equation, and blames that equation.
double PointSolver::linearize() {
  const Pattern& pattern = work_.description.jacobian;
  const Structure& structure = work_.structure;
  const int size = work_.size;
  const Point at = point();
  work_.jacobian({&at, 1}, jacobian_.data());
  double worst = 0;
  for (int j = 0; j < size; ++j) {
    const int row = structure.equation_of[j], own = structure.differential[j] ? size + j : j;
    const double terms = work_.terms(jacobian_.data(), row);
    for (int k = pattern.starts[row]; k < pattern.starts[row + 1]; ++k) {
      const int column = pattern.columns[k];

      if (column < size && structure.differential[column]) jacobian_[k] *= delta_;
      if (!is_active(j)) jacobian_[k] = column == own ? 1 : 0;
    }
    if (std::abs(residual_[row]) > worst * terms) {
      worst = std::min(std::abs(residual_[row]) / terms, 1e100);
      work_.blame(Status::kNoStart, j);
      work_.outcome.value = residual_[row];
    }
    double typical = work_.tolerance(j, std::abs(state_.y[j])) / work_.options.rtol[j];
    if (structure.differential[j]) {
      typical = typical / std::abs(work_.horizon) + std::abs(state_.slope[j]);
    }
    state_.weights[j] = 1 / typical;
    for (int k = 1; k < structure.index[j]; ++k) state_.weights[j] *= delta_ / work_.horizon;
  }
  return worst;
}

/// Takes `length` of the Newton step, but stops each algebraic variable short of its bounds.
void PointSolver::move(double length) {
  for (int j = 0; j < work_.size; ++j) {
    if (!is_active(j)) continue;
    const double from = iterate_[j];
    double to = from - length * step_[j];
    if (bounded_ && !work_.structure.differential[j]) {
      const double lower = work_.description.lower[j], upper = work_.description.upper[j];
      if (to < lower && from >= lower) to = lower + 0.01 * (from - lower);
      if (to > upper && from <= upper) to = upper + 0.01 * (from - upper);
    }
    unknown(j) = to;
  }
}

/// Shortens the step until the next correction with the same factors is smaller (the natural
/// monotonicity test of Deuflhard, "Newton Methods for Nonlinear Problems", 2004). Returns that
/// correction's norm, or infinity.
double PointSolver::damp(double norm) {
  double length = 1;
  for (int trial = 0; trial < 24; ++trial, length *= trial < 8 ? 0.5 : 0.2) {
    move(length);
    if (!evaluate()) continue;
    matrix_.solve(residual_.data(), nullptr, 1);
    const double next = state_.norm(residual_.data());
    if (next <= (1 - 0.01 * length) * norm) return next;
  }
  move(0);
  return kInfinity;
}

/// An unknown is at least as large as its step. One that is zero and stays so has no size yet, and
/// must not hold the others back; returns false if there is one.
bool PointSolver::widen_weights() {
  bool known = true;
  for (int j = 0; j < work_.size; ++j) {
    const bool sizeless = is_active(j) && iterate_[j] == 0 && step_[j] == 0;
    state_.weights[j] = sizeless ? 0 : 1 / (1 / state_.weights[j] + std::abs(step_[j]));
    known = known && !sizeless;
  }
  return known;
}

bool PointSolver::newton() {
  const double wanted = 1e-3 * work_.rtol;
  for (int iteration = 0; iteration < kMaxIterations; ++iteration) {
    if (work_.options.poll) work_.options.poll();
    if (!evaluate()) return false;
    const double backward_error = linearize();
    if (backward_error <= kRounding) return true;
    const Outcome blamed = work_.outcome;
    if (!matrix_.factor(jacobian_.data(), 1)) return false;
    std::copy_n(residual_.begin(), work_.size, step_.begin());
    matrix_.solve(step_.data(), nullptr, 1);
    for (int j = 0; j < work_.size; ++j) iterate_[j] = unknown(j);
    const double norm = state_.norm(step_.data());
    if (norm <= wanted) {
      move(1);
      if (evaluate()) return true;
    }
    const bool sizes_known = widen_weights();
    const double next = damp(state_.norm(step_.data()));
    if (next <= wanted && sizes_known) return true;
    if (next == kInfinity) {  // no progress: fine if only noise is left
      work_.blame(Status::kNoStart, blamed.variable);
      return (backward_error < 1e-10 || norm < work_.rtol) && evaluate();
    }
  }
  return work_.blame(Status::kNoStart, work_.outcome.variable);
}

bool PointSolver::try_guesses() {
  std::optional<Outcome> first_failure;
  for (const bool bounded : {true, false}) {
    bounded_ = bounded;
    for (const double offset : kOffsets) {
      for (int j = 0; j < work_.size; ++j) {
        // Unequal offsets break any symmetry between the unknowns.
        const double uneven = 1 + 0.2 * std::fmod(0.618034 * j, 1.0);
        iterate_[j] = guess_[j];
        step_[j] = -offset * uneven * (guess_[j] == 0 ? 1 : std::abs(guess_[j]));
      }
      move(1);
      if (newton()) return true;
      // A guess that is merely singular or undefined explains less than a search that ran.
      if (!first_failure ||
          (first_failure->status != Status::kNoStart && work_.outcome.status == Status::kNoStart)) {
        first_failure = work_.outcome;
      }
    }
  }
  if (first_failure) work_.outcome = *first_failure;
  return false;
}

bool PointSolver::solve(double t, double delta) {
  t_ = t;
  delta_ = delta;
  level_ = kAllLevels;
  bounded_ = true;
  base_ = state_.y;
  for (int j = 0; j < work_.size; ++j) guess_[j] = unknown(j);
  if (newton()) return true;
  for (int j = 0; j < work_.size; ++j) unknown(j) = guess_[j];
  bool solved = delta == 0 || try_guesses();
  const int levels = delta == 0 ? std::ranges::max(work_.structure.level) + 1 : 0;
  for (level_ = 0; level_ < levels && solved; ++level_) solved = try_guesses();
  level_ = kAllLevels;
  if (solved) return true;
  state_.y = base_;
  for (int j = 0; j < work_.size; ++j) unknown(j) = guess_[j];
  return false;
}

bool PointSolver::solve_sensitivities(double delta) {
  Block& block = work_.blocks[kSensitivity];
  t_ = work_.t;
  delta_ = delta;
  linearize();
  if (!matrix_.factor(jacobian_.data(), 1)) return false;
  const Point at = point();
  work_.jacobian({&at, 1}, jacobian_.data());
  std::ranges::fill(block.slope, 0.0);
  work_.linearized_residual(jacobian_.data(), block.y.data(), block.slope.data(), residual_.data());
  matrix_.solve(residual_.data(), nullptr, block.width);
  for (int j = 0; j < work_.size; ++j) {
    double* row = &(work_.structure.differential[j] ? block.slope : block.y)[j * block.width];
    combine(row, block.width, {1, -1}, {row, &residual_[j * block.width]});
  }
  return true;
}

// A vanishing Euler step moves the states the way that the constraint forces would.
void PointSolver::project(Part part) {
  const Structure& structure = work_.structure;
  Block& block = work_.blocks[part];
  t_ = work_.t;
  delta_ = 1e-10 * work_.horizon;
  for (int iteration = 0; iteration < (part == kState ? 8 : 1); ++iteration) {
    const Point at = point();
    linearize();
    if (!matrix_.factor(jacobian_.data(), 1)) return;
    if (part == kState) {
      work_.system.residual({&at, 1}, residual_.data());
    } else {
      work_.jacobian({&at, 1}, jacobian_.data());
      work_.linearized_residual(jacobian_.data(), block.y.data(), block.slope.data(),
                                residual_.data());
    }
    double violation = 0;
    for (int k = 0; k < block.length; ++k) {
      if (!structure.constraint[k / block.width]) residual_[k] = 0;
      violation += std::abs(residual_[k]);
    }
    if (violation == 0 || !std::isfinite(violation)) return;
    matrix_.solve(residual_.data(), nullptr, block.width);
    for (int k = 0; k < block.length; ++k) {
      const int j = k / block.width;
      if (structure.index[j] > 1) continue;
      block.y[k] -= (structure.differential[j] ? delta_ : 1) * residual_[k];
    }
  }
}

}  // namespace dynopt::integrate
