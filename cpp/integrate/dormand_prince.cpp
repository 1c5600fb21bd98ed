// The explicit pair of Dormand and Prince, of orders 5 and 4, with its dense output of order 4
// (Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", II.4 to II.6).
#include <algorithm>

#include "integrate/stepper.hpp"

namespace dynopt::integrate {
namespace {

constexpr int kStages = 7;
using Weights = std::array<double, kStages>;

constexpr Weights kNodes{0, 1. / 5, 3. / 10, 4. / 5, 8. / 9, 1, 1};
constexpr std::array<Weights, kStages> kButcher{
    {{},
     {1. / 5},
     {3. / 40, 9. / 40},
     {44. / 45, -56. / 15, 32. / 9},
     {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
     {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
     {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}}};
constexpr Weights kError{71. / 57600,      0,         -71. / 16695, 71. / 1920,
                         -17253. / 339200, 22. / 525, -1. / 40};
/// The dense output is the cubic Hermite interpolant plus theta^2 (1 - theta)^2 times this sum.
constexpr Weights kBubble{-12715105075. / 11282082432,  0,
                          87487479700. / 32700410799,   -10690763975. / 1880347072,
                          701980252875. / 199316789632, -1453857185. / 822651844,
                          69997945. / 29380423};

struct Stages {
  explicit Stages(int block_length) : length(block_length), slopes(kStages * length), y(length) {}

  double* slope(int stage) { return &slopes[stage * length]; }
  const double* slope(int stage) const { return &slopes[stage * length]; }

  /// out = factor times the weighted sum of the first `count` slopes.
  void mix(double* out, const Weights& weights, int count, double factor) const {
    for (int i = 0; i < length; ++i) {
      double sum = 0;
      for (int k = 0; k < count; ++k) sum += weights[k] * slopes[k * length + i];
      out[i] = factor * sum;
    }
  }

  int length;
  std::vector<double> slopes;
  std::vector<double> y;  // the stage value; after an accepted step, the value at its start
};

class DormandPrince final : public Stepper {
 public:
  explicit DormandPrince(Workspace& workspace)
      : work_(workspace),
        stages_{Stages(workspace.size), Stages(workspace.blocks[kSensitivity].length)},
        parts_(workspace.directions > 0 ? 2 : 1),
        zeros_(std::max(workspace.size, stages_[kSensitivity].length)),
        errors_(zeros_.size()),
        jacobian_(workspace.description.jacobian.entries()) {}

  void restart(double hint) override {
    proposal = hint > 0 ? hint : first_step();
    rejected_ = false;
  }

  bool attempt(double h) override {
    h_ = h;
    if (rejected_ && work_.options.peak_share > 0) estimate_noise();
    const double error = find_stages() ? estimate_error() : kInfinity;
    const bool accepted = error < 1;
    const double factor = 0.9 * std::pow(std::max(error, 1e-10), -0.2);
    proposal = std::abs(h) * std::clamp(factor, 0.2, rejected_ ? 1.0 : 10.0);
    rejected_ = !accepted;
    for (int part = 0; part < parts_ && accepted; ++part) {
      Block& block = work_.blocks[part];
      block.y.swap(stages_[part].y);
      std::copy_n(stages_[part].slope(kStages - 1), block.length, block.slope.begin());
    }
    return accepted;
  }

  void polynomial(Part part, double* coefficients) const override {
    const Stages& stages = stages_[part];
    const int length = stages.length;
    const auto power = [&](int k) { return coefficients + k * length; };
    const double *first = stages.slope(0), *last = stages.slope(kStages - 1);
    std::ranges::copy(stages.y, power(0));
    stages.mix(power(1), kButcher.back(), kStages - 1, h_);  // for now, the whole increment
    stages.mix(power(4), kBubble, kStages, h_);
    combine(power(2), length, {3, -2 * h_, -h_, 1}, {power(1), first, last, power(4)});
    combine(power(3), length, {-2, h_, h_, -2}, {power(1), first, last, power(4)});
    combine(power(1), length, {h_}, {first});
  }

  int degree() const override { return 4; }

 private:
  /// With y' = 0 the residual is minus the slope.
  bool find_slopes(double t, int stage, int parts) {
    const Point point{t, stages_[kState].y.data(), zeros_.data()};
    if (!work_.residual({&point, 1}, stages_[kState].slope(stage))) return false;
    if (parts > 1) {
      work_.jacobian({&point, 1}, jacobian_.data());
      work_.linearized_residual(jacobian_.data(), stages_[kSensitivity].y.data(), zeros_.data(),
                                stages_[kSensitivity].slope(stage));
    }
    for (int part = 0; part < parts; ++part) {
      double* slope = stages_[part].slope(stage);
      combine(slope, stages_[part].length, {-1}, {slope});
    }
    return true;
  }

  bool find_stages() {
    for (int stage = 1; stage < kStages; ++stage) {
      for (int part = 0; part < parts_; ++part) {
        Stages& stages = stages_[part];
        const Block& block = work_.blocks[part];
        if (stage == 1) std::ranges::copy(block.slope, stages.slope(0));
        stages.mix(stages.y.data(), kButcher[stage], stage, h_);
        combine(stages.y.data(), stages.length, {1, 1}, {block.y.data(), stages.y.data()});
      }
      if (!find_slopes(work_.t + kNodes[stage] * h_, stage, parts_)) return false;
    }
    return true;
  }

  double estimate_error() {
    double largest = 0;
    for (const Part part : {kState, kSensitivity}) {
      if (part == parts_) break;
      const double slack = part == kState ? 1 : work_.options.sensitivity_slack;
      stages_[part].mix(errors_.data(), kError, kStages, h_ / slack);
      work_.weigh(part, h_, stages_[part].y.data());
      const double error = work_.blocks[part].norm(errors_.data());
      if (error >= 1) work_.blame_largest(part, errors_.data());
      largest = std::max(largest, error);
    }
    return largest;
  }

  /// A tolerance that follows a variable's own size needs a floor, in case that size is rounding.
  void estimate_noise() {
    const Point point = work_.point();
    work_.jacobian({&point, 1}, jacobian_.data());
    work_.set_state_noise(jacobian_.data(), 1 / h_, errors_.data());
  }

  /// Estimates the second derivative from one Euler step (section II.4).
  double first_step() {
    const Block& state = work_.blocks[kState];
    Stages& stages = stages_[kState];
    work_.weigh(kState, work_.horizon, state.y.data());
    const double extent = state.norm(state.y.data()), speed = state.norm(state.slope.data());
    const double trial = std::min(std::min(extent, speed) < 1e-5 ? 1e-6 : 0.01 * extent / speed,
                                  std::abs(work_.end - work_.t));
    const double h = std::copysign(trial, work_.horizon);
    combine(stages.y.data(), state.length, {1, h}, {state.y.data(), state.slope.data()});
    if (!find_slopes(work_.t + h, 1, 1)) return trial;
    combine(errors_.data(), state.length, {1 / h, -1 / h}, {stages.slope(1), state.slope.data()});
    const double change = std::max(speed, state.norm(errors_.data()));
    return std::min(100 * trial,
                    change <= 1e-15 ? std::max(1e-6, 1e-3 * trial) : std::pow(0.01 / change, 0.2));
  }

  Workspace& work_;
  std::array<Stages, 2> stages_;
  int parts_;
  std::vector<double> zeros_, errors_, jacobian_;
  double h_ = 0;
  bool rejected_ = false;
};

}  // namespace

std::unique_ptr<Stepper> make_dormand_prince(Workspace& workspace) {
  return std::make_unique<DormandPrince>(workspace);
}

}  // namespace dynopt::integrate
