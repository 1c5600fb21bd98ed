// Backward differentiation formulas of orders 1 to 5 with variable coefficients, on modified
// divided differences (Brenan, Campbell and Petzold, "Numerical Solution of Initial-Value Problems
// in Differential-Algebraic Equations", section 5.2, whose symbols phi, psi and beta are used).
#include <algorithm>

#include "integrate/iteration_matrix.hpp"
#include "integrate/stepper.hpp"

namespace dynopt::integrate {
namespace {

constexpr int kMaxOrder = 5;
constexpr int kMaxIterations = 4;
constexpr double kNewtonTolerance = 0.05;

using Coefficients = std::array<double, kMaxOrder + 3>;

struct History {
  History(int block_length, int max_order)
      : length(block_length),
        differences((max_order + 2) * length),
        y(length),
        slope(length),
        correction(length) {}

  double* phi(int order) { return &differences[order * length]; }
  const double* phi(int order) const { return &differences[order * length]; }

  int length;
  std::vector<double> differences;
  std::vector<double> y, slope;    // at the end of the step being tried
  std::vector<double> correction;  // y less its prediction
};

class Bdf final : public Stepper {
 public:
  explicit Bdf(Workspace& workspace)
      : work_(workspace),
        matrix_(workspace),
        max_order_(std::clamp(workspace.options.max_order, 1, kMaxOrder)),
        histories_{History(workspace.size, max_order_),
                   History(workspace.blocks[kSensitivity].length, max_order_)},
        parts_(workspace.directions > 0 ? 2 : 1),
        scratch_(std::max(workspace.size, histories_[kSensitivity].length)),
        jacobian_(workspace.description.jacobian.entries()) {}

  void reset() override { matrix_.reset(); }

  void restart(double hint) override {
    // The slopes of algebraic variables are not known, so their first step goes unchecked.

    proposal = hint > 0 ? hint : std::sqrt(work_.rtol) * work_.first_step();
    if (work_.has_algebraics) proposal = std::min(proposal, 1e-6 * std::abs(work_.horizon));
    order_ = 1;
    steps_ = steps_at_order_ = steps_at_length_ = failures_ = 0;
    factored_alpha_ = 0;

    needs_jacobian_ = true;
  }

  bool attempt(double h) override {
    h_ = h;
    if (steps_ == 0) start_history();
    set_coefficients();
    if (!solve_state()) return reject(0.25);
    double error = error_at(order_, kState);
    if (error <= 1 && parts_ > 1) {
      if (!solve_sensitivities()) return reject(0.25);
      error = std::max(error, error_at(order_, kSensitivity));
    }
    if (error > 1) return retry_after_error(error);
    accept(error);
    return true;
  }

  void polynomial(Part part, double* coefficients) const override {
    const History& history = histories_[part];
    const int length = history.length;
    std::fill_n(coefficients, (max_order_ + 1) * length, 0.0);
    Coefficients basis{1};  // the Newton polynomial of phi(j), in powers of theta
    for (int j = 0; j <= accepted_order_; ++j) {
      for (int k = 0; k <= j; ++k) {
        double* out = coefficients + k * length;
        combine(out, length, {1, basis[k]}, {out, history.phi(j)});
      }
      for (int k = j + 1; k >= 0; --k) {
        basis[k] = (basis[k] * (psi_[j] - h_) + (k > 0 ? basis[k - 1] * h_ : 0)) / psi_[j + 1];
      }
    }
  }

  int degree() const override { return max_order_; }

 private:
  /// Invents a past along the initial slope.
  void start_history() {
    for (std::size_t j = 0; j < psi_.size(); ++j) psi_[j] = static_cast<double>(j) * h_;
    for (int part = 0; part < parts_; ++part) {
      History& history = histories_[part];
      const Block& block = work_.blocks[part];
      std::ranges::fill(history.differences, 0.0);
      std::ranges::copy(block.y, history.phi(0));
      combine(history.phi(1), block.length, {h_}, {block.slope.data()});
    }
  }

  void set_coefficients() {
    beta_[0] = 1;
    for (std::size_t j = 1; j < psi_.size(); ++j) next_psi_[j] = psi_[j - 1] + h_;
    for (int j = 1; j <= order_ + 1; ++j) {
      beta_[j] = beta_[j - 1] * next_psi_[j] / psi_[j];
      gamma_[j] = gamma_[j - 1] + 1 / next_psi_[j];
    }
    alpha_ = gamma_[order_];
  }

  void predict(Part part) {
    History& history = histories_[part];
    double *y = history.y.data(), *slope = history.slope.data();
    const int length = history.length;
    combine(y, length, {1, beta_[1]}, {history.phi(0), history.phi(1)});
    combine(slope, length, {beta_[1] * gamma_[1]}, {history.phi(1)});
    for (int j = 2; j <= order_; ++j) {
      const double* phi = history.phi(j);
      const double value_weight = beta_[j], slope_weight = beta_[j] * gamma_[j];
      DYNOPT_INDEPENDENT
      for (int i = 0; i < length; ++i) {
        y[i] += value_weight * phi[i];
        slope[i] += slope_weight * phi[i];
      }
    }
    std::ranges::fill(history.correction, 0.0);
    work_.weigh(part, h_, y);
  }

  /// Solves for the residual in `scratch_` and subtracts `share` of the result.
  void correct(Part part, double share) {
    History& history = histories_[part];
    matrix_.solve(scratch_.data(), nullptr, work_.blocks[part].width);
    DYNOPT_INDEPENDENT
    for (int i = 0; i < history.length; ++i) {
      const double change = share * scratch_[i];
      history.correction[i] -= change;
      history.y[i] -= change;
      history.slope[i] -= alpha_ * change;
    }
  }

  Point end_point() const {
    return {work_.t + h_, histories_[kState].y.data(), histories_[kState].slope.data()};
  }

  bool factor(bool with_new_jacobian) {
    const Point point = end_point();
    if (with_new_jacobian) work_.jacobian({&point, 1}, jacobian_.data());
    const bool regular = matrix_.factor(jacobian_.data(), alpha_);
    factored_alpha_ = regular ? alpha_ : 0;
    if (regular) {
      matrix_.estimate_noise(jacobian_.data(), alpha_, scratch_.data());
      work_.weigh(kState, h_, point.y);
    }
    rate_ = 1;
    return regular;
  }

  bool solve_state() {
    for (bool fresh = needs_jacobian_;; fresh = true) {
      predict(kState);
      const bool stale = std::abs(factored_alpha_ / alpha_ - 1) > 0.2;
      if ((!(fresh || stale) || factor(fresh)) && iterate()) return true;
      if (fresh) return false;
    }
  }

  bool iterate() {
    // The share makes up for factors of another alpha (equation 5.2.10).
    const double share = 2 * factored_alpha_ / (factored_alpha_ + alpha_);
    NewtonMonitor monitor(kNewtonTolerance, kMaxIterations, rate_ + std::abs(1 - share));
    const Point point = end_point();
    auto verdict = NewtonMonitor::kContinue;
    while (verdict == NewtonMonitor::kContinue) {
      if (!work_.residual({&point, 1}, scratch_.data())) return false;
      correct(kState, share);
      verdict = monitor.judge(work_.blocks[kState].norm(scratch_.data()));
    }
    if (verdict == NewtonMonitor::kFailed) return work_.blame_largest(kState, scratch_.data());
    // A rate that goes unmeasured is trusted less with each step.
    rate_ = monitor.iterations > 1 ? monitor.rate : 1.5 * rate_ + 1e-3;
    needs_jacobian_ = monitor.iterations > 1 && monitor.rate > 0.05 + std::abs(1 - share);
    return true;
  }

  /// The staggered direct method: factors at the solution make one solve exact, and then serve the
  /// next step's Newton iteration.
  bool solve_sensitivities() {
    if (!factor(true)) return false;
    needs_jacobian_ = false;
    predict(kSensitivity);
    const History& history = histories_[kSensitivity];
    work_.linearized_residual(jacobian_.data(), history.y.data(), history.slope.data(),
                              scratch_.data());
    correct(kSensitivity, 1);
    return true;
  }

  /// The error that this step would have at `order`, which is within one of the order used.
  double error_at(int order, Part part) {
    History& history = histories_[part];
    const Block& block = work_.blocks[part];
    const double* difference = history.correction.data();
    if (order != order_ || steps_ == 0) {
      const int j = order < order_ ? order_ : order_ + 1;
      const double weight = (order_ - order) * beta_[j];
      combine(scratch_.data(), block.length, {1, weight}, {difference, history.phi(j)});
      for (int i = 0; i < work_.size && steps_ == 0; ++i) {
        if (!work_.structure.differential[i])
          std::fill_n(&scratch_[i * block.width], block.width, 0);
      }
      difference = scratch_.data();
    }
    double constant = h_ / next_psi_[order + 1];
    if (order != order_) {  // as if the steps had been equal
      for (int j = 1; j <= order; ++j) constant *= j * h_ / next_psi_[j];
    }
    const double slack = part == kState ? 1 : work_.options.sensitivity_slack;
    const double error = constant * block.norm(difference) / slack;
    if (error > 1 && order == order_) work_.blame_largest(part, difference);
    return error;
  }

  static double growth(double error, int order, double caution) {
    return std::pow(caution * error + 1e-12, -1.0 / (order + 1));
  }

  double growth_at(int order, double caution) {
    double error = error_at(order, kState);
    if (parts_ > 1) error = std::max(error, error_at(order, kSensitivity));
    return growth(error, order, caution);
  }

  bool reject(double factor) {
    proposal = std::abs(h_) * factor;
    steps_at_length_ = 0;
    needs_jacobian_ = true;
    return false;
  }

  bool retry_after_error(double error) {
    double factor = std::clamp(growth(error, order_, 6), 0.1, 0.9);
    if (++failures_ > 1) {
      factor = std::min(factor, 0.25);
      order_ = failures_ > 2 ? 1 : std::max(order_ - 1, 1);
      steps_at_order_ = 0;
    }
    return reject(factor);
  }

  /// Takes the order that allows the longest step. Lengths and orders are held for some steps,
  /// since the formulas are stable only if they change slowly.
  int choose_order_and_step(double error) {
    const bool starting = steps_ < 2 * kMaxOrder;
    int order = order_;
    double factor = 1;
    const bool may_grow = failures_ == 0 && (starting || steps_at_length_ > order_ / 2);
    if (may_grow || error > 0.4) factor = growth(error, order_, 6);
    if (failures_ == 0 && steps_at_order_ > order_ && steps_ > 2 && (may_grow || error > 0.4)) {
      const double lower = order_ > 1 ? growth_at(order_ - 1, 6) : 0;
      const double higher = order_ < max_order_ ? growth_at(order_ + 1, 10) : 0;
      if (std::max(lower, higher) > factor) order += lower >= higher ? -1 : 1;
      factor = std::max({factor, lower, higher});
      steps_at_order_ = order == order_ ? order_ - 1 : 0;
    }
    if (factor > 0.9 && factor < 1.2) factor = 1;
    if (factor != 1) steps_at_length_ = 0;
    proposal = std::abs(h_) * std::clamp(factor, 0.5, order <= 2 ? 5.0 : 2.0);
    return order;
  }

  void accept(double error) {
    ++steps_, ++steps_at_order_, ++steps_at_length_;
    const int next_order = choose_order_and_step(error);
    for (int part = 0; part < parts_; ++part) {
      History& history = histories_[part];
      std::ranges::copy(history.correction, history.phi(order_ + 1));
      for (int j = order_; j >= 0; --j) {
        combine(history.phi(j), history.length, {beta_[j], 1},
                {history.phi(j), history.phi(j + 1)});
      }
      work_.blocks[part].y.swap(history.y);
      work_.blocks[part].slope.swap(history.slope);
    }
    psi_ = next_psi_;
    accepted_order_ = order_;
    order_ = next_order;
    failures_ = 0;
  }

  Workspace& work_;
  IterationMatrix<false> matrix_;
  int max_order_;
  std::array<History, 2> histories_;
  int parts_;
  std::vector<double> scratch_, jacobian_;
  Coefficients psi_{}, next_psi_{};  // the distances to past points, from the step's start and end
  Coefficients beta_{}, gamma_{};    // the weights of phi in the prediction, and in its slope
  double h_ = 0, alpha_ = 0, factored_alpha_ = 0, rate_ = 1;
  int order_ = 1, accepted_order_ = 1, failures_ = 0;
  std::int64_t steps_ = 0, steps_at_order_ = 0, steps_at_length_ = 0;
  bool needs_jacobian_ = true;
};

}  // namespace

std::unique_ptr<Stepper> make_bdf(Workspace& workspace) { return std::make_unique<Bdf>(workspace); }

}  // namespace dynopt::integrate
