#include "qp/dense_qp.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

namespace dynopt::qp {
namespace {

constexpr double kShift = 1e-10;                         // relative to the diagonal
constexpr double kAccurate = 1e-12, kAcceptable = 1e-8;  // relative errors of stationarity
constexpr int kMostRefinements = 200;

/// The Hessian's diagonal, with the size of the gradient where a variable enters linearly.
std::vector<double> variable_weights(Rows hessian, std::span<const double> gradient) {
  double slope = 0;
  for (const double entry : gradient) slope = std::max(slope, std::abs(entry));
  std::vector<double> weights(hessian.count, slope > 0 ? slope : 1);
  for (Index j = 0; j < hessian.count; ++j) {
    if (hessian[j][j] > 0) weights[j] = hessian[j][j];
  }
  return weights;
}

/// The objective, and how far a point and its multipliers are from stationary.
class Stationarity {
 public:
  Stationarity(Rows hessian, std::span<const double> gradient, Rows rows)
      : hessian_(hessian),
        rows_(rows),
        gradient_(gradient),
        weights_(variable_weights(hessian, gradient)),
        residual_(hessian.count),
        forces_(hessian.count) {}

  /// The Lagrangian's gradient relative to its terms, in variables scaled to unit weight.
  double measure(std::span<const double> x, std::span<const double> multipliers) {
    const Index size = hessian_.count;
    multiply(hessian_, x.data(), residual_.data());
    objective_ = dot(residual_.data(), x.data(), size) / 2 + dot(gradient_.data(), x.data(), size);
    std::copy_n(multipliers.begin(), size, forces_.begin());
    for (Index i = 0; i < rows_.count; ++i) {
      const double multiplier = multipliers[size + i];
      if (multiplier != 0) add_scaled(multiplier, rows_[i], size, forces_.data());
    }
    double error = 0, terms = std::numeric_limits<double>::min();
    for (Index j = 0; j < size; ++j) {
      const double scale = 1 / std::sqrt(weights_[j]);
      const double rounding = 1e-6 * std::abs(hessian_[j][j] * x[j]) + std::abs(multipliers[j]);
      terms = std::max(terms, scale * (std::abs(residual_[j]) + std::abs(gradient_[j]) + rounding));
      residual_[j] += gradient_[j] + forces_[j];
      error = std::max(error, scale * std::abs(residual_[j]));
    }
    return std::isfinite(objective_) ? error / terms : std::numeric_limits<double>::infinity();
  }

  /// Whether the objective falls linearly along `direction`.
  bool falls_linearly(std::span<const double> direction) {
    const Index size = hessian_.count;
    multiply(hessian_, direction.data(), forces_.data());
    double length = 0;
    for (Index j = 0; j < size; ++j) length += hessian_[j][j] * direction[j] * direction[j];
    double reach = 0;
    for (Index j = 0; j < size; ++j) reach += weights_[j] * direction[j] * direction[j];
    return dot(forces_.data(), direction.data(), size) <= 1e-15 * length + 1e-24 * reach &&
           dot(gradient_.data(), direction.data(), size) <
               -1e-9 * absolute_dot(gradient_.data(), direction.data(), size);
  }

  [[nodiscard]] double objective() const { return objective_; }
  [[nodiscard]] std::span<const double> residual() const { return residual_; }
  [[nodiscard]] const std::vector<double>& weights() const { return weights_; }

 private:
  Rows hessian_, rows_;
  std::span<const double> gradient_;
  std::vector<double> weights_, residual_, forces_;
  double objective_ = 0;
};

bool meets_no_constraint(const Constraints& constraints, std::span<const double> direction) {
  const Index size = std::ssize(direction);
  const double noise = 1e-12 * std::sqrt(dot(direction.data(), direction.data(), size));
  for (Index i = 0; i < std::ssize(constraints.lower); ++i) {
    const double* row = i < size ? nullptr : constraints.rows[i - size];
    const double rate = i < size ? direction[i] : dot(row, direction.data(), size);
    if (std::abs(rate) <= noise * (i < size ? 1 : std::sqrt(dot(row, row, size)))) continue;
    if (std::isfinite(rate > 0 ? constraints.upper[i] : constraints.lower[i])) return false;
  }
  return true;
}

}  // namespace

Summary solve_dense(std::span<const double> hessian, std::span<const double> gradient,
                    const Constraints& constraints, std::span<double> x,
                    std::span<double> multipliers, const Poll& poll) {
  const Index size = std::ssize(gradient);
  Stationarity stationarity({hessian.data(), size, size, size}, gradient, constraints.rows);
  InverseFactor factor(size);
  const bool singular = !factor.factor(hessian);
  if (singular) {
    std::vector<double> shift = stationarity.weights();
    for (double& entry : shift) entry *= kShift;
    if (!factor.factor(hessian, shift)) return {Status::kNonconvex};
  }

  DualActiveSet solver(factor, constraints, multipliers, poll);
  std::vector<double> step(singular ? size : 0);
  double last_error = std::numeric_limits<double>::infinity();
  for (int pass = 0;; ++pass) {
    const Status status = solver.solve(pass == 0 ? gradient : stationarity.residual());
    if (singular && pass > 0) std::ranges::transform(solver.x(), x, step.begin(), std::minus{});
    std::ranges::copy(solver.x(), x.begin());
    solver.write_multipliers(multipliers);
    const double error = stationarity.measure(x, multipliers);
    const auto summary = [&](Status verdict) {
      return Summary{verdict, stationarity.objective(), solver.iterations()};
    };
    if (status != Status::kOptimal || error <= kAccurate) return summary(status);
    if (singular && stationarity.falls_linearly(step) && meets_no_constraint(constraints, step)) {
      return summary(Status::kUnbounded);
    }
    if (error <= kAcceptable && error > last_error / 2) return summary(Status::kOptimal);
    if (pass == kMostRefinements || !std::isfinite(error)) return summary(Status::kInaccurate);
    last_error = error;
  }
}

}  // namespace dynopt::qp
