// The three-stage Radau IIA method of order 5, for fully implicit equations (Hairer and Wanner,
// "Solving Ordinary Differential Equations II", section IV.8).
#include <algorithm>

#include "base/simd.hpp"
#include "integrate/iteration_matrix.hpp"
#include "integrate/stepper.hpp"

namespace dynopt::integrate {
namespace {

using Triple = std::array<double, 3>;

constexpr double kRootSix = 2.449489742783178;
constexpr Triple kNodes{(4 - kRootSix) / 10, (4 + kRootSix) / 10, 1};

// The inverse of the Butcher matrix is T diag(real, complex pair) T^-1.
constexpr double kRealEigenvalue = 3.637834252744496;
constexpr std::complex<double> kComplexEigenvalue{2.6810828736277523, -3.050430199247411};
constexpr std::array<Triple, 3> kT{
    {{0.09443876248897524, -0.14125529502095421, 0.03002919410514742},
     {0.25021312296533332, 0.20412935229379994, -0.38294211275726192},
     {1, 1, 0}}};
constexpr std::array<Triple, 3> kTInverse{
    {{4.17871859155190428, 0.32768282076106237, 0.52337644549944951},
     {-4.17871859155190428, -0.32768282076106237, 0.47662355450055044},
     {0.50287263494578682, -2.57192694985560522, 0.59603920482822492}}};

/// kPowers[k][i] is what stage i's increment adds to the coefficient of theta^(k + 1).
constexpr std::array<Triple, 3> kPowers = [] {
  std::array<Triple, 3> powers{};
  for (int i = 0; i < 3; ++i) {
    const double own = kNodes[i], a = kNodes[(i + 1) % 3], b = kNodes[(i + 2) % 3];
    powers[2][i] = 1 / (own * (own - a) * (own - b));
    powers[1][i] = -(a + b) * powers[2][i];
    powers[0][i] = a * b * powers[2][i];
  }
  return powers;
}();

/// The weights of the increments in the collocation polynomial and in its derivative, at theta.
struct Basis {
  constexpr explicit Basis(double at) : theta(at) {
    for (int i = 0; i < 3; ++i) {
      value[i] = at * (kPowers[0][i] + at * (kPowers[1][i] + at * kPowers[2][i]));
      slope[i] = kPowers[0][i] + at * (2 * kPowers[1][i] + 3 * at * kPowers[2][i]);
    }
  }
  double theta;
  Triple value{}, slope{};
};

// The error is estimated from the polynomial's defect at two places. At the start of the step that
// is the usual embedded estimate. But it is blind to how well stiff and algebraic variables are
// interpolated, so the second place is where their interpolation error peaks.
constexpr int kInterior = 3, kStart = 4;
constexpr std::array<Basis, 5> kPlaces{Basis(kNodes[0]), Basis(kNodes[1]), Basis(1), Basis(0.86),
                                       Basis(0)};

constexpr int kMaxIterations = 7;
constexpr int kMaxSensitivityIterations = 12;

/// The error estimate is of order 4 and the solution of order 5, so the iteration has to go well
/// below the estimate. At higher index, what it leaves in a constraint is divided by powers of h.
double newton_tolerance(const Workspace& work) {
  const double wanted = std::min(0.03, std::sqrt(work.rtol)) * (work.highest_index > 1 ? 1e-3 : 1);
  return std::max(wanted, 10 * kEpsilon / work.rtol);
}

struct Stages {
  explicit Stages(int block_length)
      : length(block_length), increments(3 * length), accepted(3 * length), residuals(3 * length) {}

  void mix(double* out, const Triple& weights, double factor,
           const std::vector<double>& terms) const {
    combine(out, length, {factor * weights[0], factor * weights[1], factor * weights[2]},
            {terms.data(), &terms[length], &terms[2 * length]});
  }

  int length;
  std::vector<double> increments;  // the stage values less the value at the start
  std::vector<double> accepted;    // the increments of the last accepted step
  std::vector<double> residuals;
  double rate = 1;  // at which the Newton iteration last contracted
};

class Radau final : public Stepper {
 public:
  explicit Radau(Workspace& workspace)
      : work_(workspace),
        real_(workspace),
        complex_(workspace),
        stages_{Stages(workspace.size), Stages(workspace.blocks[kSensitivity].length)},
        entries_(workspace.description.jacobian.entries()),
        values_(std::max(kLanes * workspace.size, stages_[kSensitivity].length)),
        slopes_(values_.size()),
        jacobian_(entries_),
        stage_jacobians_(workspace.directions > 0 ? kLanes * entries_ : 0),
        newton_tolerance_(newton_tolerance(workspace)) {}

  void reset() override {
    real_.reset();
    complex_.reset();
  }

  void restart(double hint) override {
    proposal = hint > 0 ? hint : work_.first_step();
    accepted_h_ = factored_h_ = 0;
    needs_jacobian_ = true;
    rejected_ = fresh_jacobian_ = false;

    for (Stages& stages : stages_) stages.rate = 1;
  }

  bool attempt(double h) override {
    h_ = h;
    predict(kState);
    if (!prepare_matrices()) return retry_after_divergence();
    weigh(kState);
    if (!solve_stages(kState)) return retry_after_divergence();
    double error = estimate_error();
    if (error <= 1 && work_.directions > 0) {
      if (!solve_sensitivities()) return reject(0.5);
      error = std::max(error, estimate_sensitivity_error());
    }
    if (error > 1)
      return reject(accepted_h_ == 0 ? std::max(0.1, 0.5 * growth(error)) : growth(error));
    accept(error);
    return true;
  }

  void polynomial(Part part, double* coefficients) const override {
    const Stages& stages = stages_[part];
    const int length = stages.length;
    combine(coefficients, length, {1, -1},
            {work_.blocks[part].y.data(), &stages.accepted[2 * length]});
    for (int k = 0; k < 3; ++k) {
      stages.mix(coefficients + (k + 1) * length, kPowers[k], 1, stages.accepted);
    }
  }

  int degree() const override { return 3; }

 private:
  /// Extrapolates the last step's polynomial, or after a restart the slope.
  void predict(Part part) {
    Stages& stages = stages_[part];
    for (int i = 0; i < 3; ++i) {
      double* increment = &stages.increments[i * stages.length];
      if (accepted_h_ == 0) {
        // A stiff transient would carry the slope far beyond where Newton's method converges.
        const double share = rejected_ || part == kSensitivity ? 0 : kNodes[i] * h_;
        combine(increment, stages.length, {share}, {work_.blocks[part].slope.data()});
      } else {
        Triple weights = Basis(1 + kNodes[i] * h_ / accepted_h_).value;
        weights[2] -= 1;
        stages.mix(increment, weights, 1, stages.accepted);
      }
    }
    weigh(part);
  }

  void weigh(Part part) {
    const Stages& stages = stages_[part];
    combine(values_.data(), stages.length, {1, 1},
            {work_.blocks[part].y.data(), &stages.increments[2 * stages.length]});
    work_.weigh(part, h_, values_.data());
  }

  /// The collocation polynomial at one of kPlaces, kept in a lane of the scratch arrays.
  Point evaluate(Part part, int place, int lane) {
    const Stages& stages = stages_[part];
    const Basis& basis = kPlaces[place];
    const int length = stages.length;
    const double *start = work_.blocks[part].y.data(), *z = stages.increments.data();
    double *y = &values_[lane * length], *slope = &slopes_[lane * length];
    const double inverse = 1 / h_;
    DYNOPT_INDEPENDENT
    for (int i = 0; i < length; ++i) {
      const double a = z[i], b = z[length + i], c = z[2 * length + i];
      y[i] = start[i] + (basis.value[0] * a + basis.value[1] * b + basis.value[2] * c);
      slope[i] = inverse * (basis.slope[0] * a + basis.slope[1] * b + basis.slope[2] * c);
    }
    return {work_.t + basis.theta * h_, y, slope};
  }

  void sensitivity_residual(int place, double* values) {
    const Point point = evaluate(kSensitivity, place, 0);
    work_.linearized_residual(&stage_jacobians_[place * entries_], point.y, point.slope, values);
  }

  bool prepare_matrices() {
    if (needs_jacobian_) {
      // Mid-step, the Jacobian is closest to those of all three stages, if the prediction is good.
      fresh_jacobian_ = rejected_ || accepted_h_ == 0;
      const Point point = fresh_jacobian_ ? work_.point() : evaluate(kState, 1, 0);
      work_.jacobian({&point, 1}, jacobian_.data());
      needs_jacobian_ = false;
      factored_h_ = 0;
    }
    return std::abs(h_ - factored_h_) <= 1e-9 * std::abs(h_) || factor();
  }

  bool factor() {
    const bool regular = real_.factor(jacobian_.data(), kRealEigenvalue / h_) &&
                         complex_.factor(jacobian_.data(), kComplexEigenvalue / h_);
    factored_h_ = regular ? h_ : 0;
    if (regular) real_.estimate_noise(jacobian_.data(), kRealEigenvalue / h_, values_.data());
    return regular;
  }

  bool stage_residuals(Part part) {
    Stages& stages = stages_[part];
    if (part == kSensitivity) {
      for (int i = 0; i < 3; ++i) sensitivity_residual(i, &stages.residuals[i * stages.length]);
      return true;
    }
    const Point points[] = {evaluate(part, 0, 0), evaluate(part, 1, 1), evaluate(part, 2, 2)};
    return work_.residual(points, stages.residuals.data());
  }

  /// One simplified Newton step, which splits into a real and a complex system. Returns its norm.
  double correct(Part part) {
    Stages& stages = stages_[part];
    const Block& block = work_.blocks[part];
    const int length = stages.length;
    double *r = stages.residuals.data(), *z = stages.increments.data();
    const auto transform = [&](const std::array<Triple, 3>& matrix) {
      DYNOPT_INDEPENDENT
      for (int i = 0; i < length; ++i) {
        const double a = r[i], b = r[length + i], c = r[2 * length + i];
        for (int k = 0; k < 3; ++k) {
          r[k * length + i] = matrix[k][0] * a + matrix[k][1] * b + matrix[k][2] * c;
        }
      }
    };
    transform(kTInverse);
    real_.solve(r, nullptr, block.width);
    complex_.solve(r + length, r + 2 * length, block.width);
    transform(kT);
    combine(z, 3 * length, {1, -1}, {z, r});
    return std::max({block.norm(r), block.norm(r + length), block.norm(r + 2 * length)});
  }

  bool solve_stages(Part part) {
    Stages& stages = stages_[part];
    const bool is_state = part == kState;
    // Sensitivities do not feed back, so theirs need not be far below the error tolerance.
    NewtonMonitor monitor(is_state ? newton_tolerance_ : std::max(newton_tolerance_, 0.1),
                          is_state ? kMaxIterations : kMaxSensitivityIterations,
                          work_.highest_index > 1 ? 1 : std::sqrt(std::max(stages.rate, kEpsilon)));
    stages.rate = 1;
    auto verdict = NewtonMonitor::kContinue;
    while (verdict == NewtonMonitor::kContinue) {
      if (!stage_residuals(part)) return false;
      verdict = monitor.judge(correct(part));
    }
    if (verdict == NewtonMonitor::kFailed) {
      return work_.blame_largest(part, &stages.residuals[2 * stages.length]);
    }
    stages.rate = monitor.rate;
    if (is_state) iterations_ = monitor.iterations;
    if (work_.estimated) extrapolate_start(part);
    return true;
  }

  /// The stages do not depend on where algebraic variables start, so they can say where that is.
  void extrapolate_start(Part part) {
    Block& block = work_.blocks[part];
    double* z = stages_[part].increments.data();
    for (int k = 0; k < block.length; ++k) {
      if (work_.structure.differential[k / block.width]) continue;
      double shift = 0;
      for (int i = 0; i < 3; ++i) shift += kNodes[i] * kPowers[0][i] * z[i * block.length + k];
      block.y[k] += shift;
      for (int i = 0; i < 3; ++i) z[i * block.length + k] -= shift;
    }
  }

  /// The staggered corrector: the same iteration on the linearized stage equations.
  bool solve_sensitivities() {
    const Point points[] = {evaluate(kState, 0, 0), evaluate(kState, 1, 1), evaluate(kState, 2, 2),
                            evaluate(kState, kInterior, 3)};
    work_.jacobian(points, stage_jacobians_.data());
    // With many directions, an iteration costs more than new factors.
    if (stages_[kState].rate * work_.directions > 0.01 || stages_[kSensitivity].rate > 0.1) {
      std::copy_n(&stage_jacobians_[entries_], entries_, jacobian_.begin());
      fresh_jacobian_ = false;
      if (!factor()) return false;
    }
    predict(kSensitivity);
    return solve_stages(kSensitivity);
  }

  double error_of_defect(Part part, double* defect, double slack) {
    const Block& block = work_.blocks[part];
    real_.solve(defect, nullptr, block.width);
    const double error = block.norm(defect) / slack;
    if (error > 1) work_.blame_largest(part, defect);
    return error;
  }

  double estimate_error() {
    weigh(kState);
    double* defects = stages_[kState].residuals.data();
    const Point points[] = {evaluate(kState, kInterior, 0), evaluate(kState, kStart, 1)};
    if (!work_.residual(points, defects)) return kInfinity;
    const double interior = error_of_defect(kState, defects, 1);
    return std::max(interior, error_of_defect(kState, defects + work_.size, 1));
  }

  double estimate_sensitivity_error() {
    if (accepted_h_ == 0) weigh(kSensitivity);
    double* defect = stages_[kSensitivity].residuals.data();
    sensitivity_residual(kInterior, defect);
    return error_of_defect(kSensitivity, defect, work_.options.sensitivity_slack);
  }

  double growth(double error) const {
    const double safety = 0.9 * (2 * kMaxIterations + 1) / (2 * kMaxIterations + iterations_);
    return safety / std::sqrt(std::sqrt(std::max(error, 1e-10)));
  }

  bool reject(double factor) {
    proposal = std::abs(h_) * std::max(factor, 0.1);
    rejected_ = true;
    return false;
  }

  bool retry_after_divergence() {
    needs_jacobian_ = !fresh_jacobian_;
    return reject(accepted_h_ == 0 ? 0.2 : 0.5);
  }

  void accept(double error) {
    double factor = growth(error);
    if (accepted_h_ != 0 && error > 0) {  // Gustafsson's predictive controller
      factor *= std::min(1.0, h_ / accepted_h_ * std::sqrt(std::sqrt(accepted_error_ / error)));
    }
    factor = std::clamp(factor, 0.2, rejected_ ? 1.0 : 10.0);
    needs_jacobian_ = iterations_ > 2 && stages_[kState].rate > 1e-3;
    if (!needs_jacobian_ && factor > 0.95 && factor < 1.2) factor = 1;  // keeps the factors
    proposal = std::abs(h_) * factor;
    accepted_h_ = h_;
    accepted_error_ = std::max(error, 1e-2);
    rejected_ = fresh_jacobian_ = false;
    for (const Part part : {kState, kSensitivity}) {
      Stages& stages = stages_[part];
      Block& block = work_.blocks[part];
      if (block.length == 0) continue;
      stages.accepted.swap(stages.increments);
      combine(block.y.data(), block.length, {1, 1},
              {block.y.data(), &stages.accepted[2 * block.length]});
      stages.mix(block.slope.data(), kPlaces[2].slope, 1 / h_, stages.accepted);
    }
  }

  Workspace& work_;
  IterationMatrix<false> real_;
  IterationMatrix<true> complex_;
  std::array<Stages, 2> stages_;
  int entries_;
  std::vector<double> values_, slopes_, jacobian_, stage_jacobians_;
  double newton_tolerance_;
  double h_ = 0, accepted_h_ = 0, factored_h_ = 0, accepted_error_ = 1;
  int iterations_ = 0;
  bool needs_jacobian_ = true, fresh_jacobian_ = false, rejected_ = false;
};

}  // namespace

std::unique_ptr<Stepper> make_radau(Workspace& workspace) {
  return std::make_unique<Radau>(workspace);
}

}  // namespace dynopt::integrate
