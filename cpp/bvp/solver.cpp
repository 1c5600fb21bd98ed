#include "bvp/solver.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <optional>

#include "bvp/newton.hpp"

namespace dynopt::bvp {
namespace {

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kUnknown = std::numeric_limits<double>::quiet_NaN();
constexpr double kNewtonShare = 0.02;  // of the tolerance
constexpr double kAim = 0.1;           // the share of the tolerance that a new mesh aims at
constexpr double kFewestPieces = 0.3, kMostPieces = 4;  // that an element becomes
constexpr double kRough = 0.1;  // with a larger residual, a polynomial is no guide between points
constexpr int kMostRedistributions = 12, kMostFailures = 8, kMostMeshes = 200;

/// Cuts each element into a whole number of equal pieces.
std::vector<double> split(const std::vector<double>& mesh, std::span<const double> pieces) {
  std::vector<double> result;
  for (std::size_t e = 0; e < pieces.size(); ++e) {
    const int count = static_cast<int>(std::ceil(pieces[e]));
    for (int k = 0; k < count; ++k) result.push_back(mesh[e] + (mesh[e + 1] - mesh[e]) * k / count);
  }
  result.push_back(mesh.back());
  return result;
}

std::vector<double> halved(const std::vector<double>& mesh) {
  return split(mesh, std::vector(mesh.size() - 1, 2.0));
}

/// A mesh of `count` elements that hold equal shares of the pieces.
std::vector<double> equidistribute(const std::vector<double>& mesh, std::span<const double> pieces,
                                   int count) {
  const double share = std::accumulate(pieces.begin(), pieces.end(), 0.0) / count;
  std::vector<double> result{mesh.front()};
  double passed = 0;
  std::size_t e = 0;
  for (int k = 1; k < count; ++k) {
    while (e + 1 < pieces.size() && passed + pieces[e] < k * share) passed += pieces[e++];
    result.push_back(std::lerp(mesh[e], mesh[e + 1], (k * share - passed) / pieces[e]));
  }
  result.push_back(mesh.back());
  return result;
}

/// The largest |change| / (1 + |y|). A state that passes through zero between two points counts as
/// a thousandth of its change there, and what rounding leaves of a very large state is ignored.
double relative_size(std::span<const double> change, const Trajectory& y) {
  double result = 0;
  for (int k = 0; k < y.states; ++k) {
    double largest = 0;
    for (int i = 0; i < y.points(); ++i) largest = std::max(largest, std::abs(y.value(i, k)));
    for (int i = 0; i + 1 < y.points(); ++i) {
      const double left = y.value(i, k), right = y.value(i + 1, k);
      const double least = left * right > 0 ? std::min(std::abs(left), std::abs(right)) : 0;
      const double size = std::max(least, 1e-3 * std::abs(right - left));
      const double error =
          std::max(std::abs(change[i * y.states + k]), std::abs(change[(i + 1) * y.states + k]));
      result = std::max(result, (error - 1e3 * kEpsilon * largest) / (1 + size));
    }
  }
  const auto parameters = y.parameters(), moves = change.last(parameters.size());
  for (std::size_t k = 0; k < parameters.size(); ++k) {
    result = std::max(result, std::abs(moves[k]) / (1 + std::abs(parameters[k])));
  }
  return result;
}

class Adaptation {
 public:
  Adaptation(const Problem& problem, const Trajectory& guess, const Options& options)
      : problem_(problem),
        guess_(guess),
        options_(options),
        shortest_(1e3 * kEpsilon * std::max(std::abs(guess.mesh[0]), std::abs(guess.mesh.back()))),
        target_(options.tolerance),
        y_(guess) {}

  Result run() {
    std::optional<Verdict> verdict;
    while (!verdict) verdict = ++meshes_ < kMostMeshes ? solve_on_mesh() : Verdict::kNoConvergence;
    if (y_.slopes.empty()) Equations(problem_, y_).evaluate(y_, residual_);
    std::vector<double> residuals = Defects(problem_.ode, y_).relative;
    return {*verdict, std::move(y_), std::move(residuals), meshes_, error_, condition_number_};
  }

 private:
  /// Gives the verdict, or else moves to the next mesh.
  std::optional<Verdict> solve_on_mesh() {
    Equations equations(problem_, y_);
    const Newton outcome = damped_newton(equations, y_, residual_, kNewtonShare * target_,
                                         options_.condition_tolerance);
    const Defects defects(problem_.ode, y_);
    const double condition_error = equations.condition_error(residual_);
    options_.report(y_.elements() + 1, std::ranges::max(defects.relative), condition_error);
    error_ = condition_number_ = kUnknown;
    if (outcome != Newton::kConverged) return start_again(outcome, equations);
    if (std::ranges::max(excess(defects)) > 1) return refine(defects);

    if (equations.singular()) return Verdict::kSingular;
    condition_number_ = equations.condition_number(y_);
    if (ill_conditioned()) return Verdict::kIllConditioned;
    if (condition_error > options_.condition_tolerance) return Verdict::kConditionsUnmet;
    polish(equations, y_, residual_);
    error_ = estimate_error();
    if (error_ <= options_.tolerance) return Verdict::kSolved;
    // The problem amplifies its residuals, so these must be smaller than the tolerance.
    const double reached = std::min(target_, std::ranges::max(defects.relative));
    target_ = reached * std::clamp(0.5 * options_.tolerance / error_, 1e-3, 0.3);
    if (target_ < 10 * kEpsilon) return Verdict::kIllConditioned;
    return refine(defects);
  }

  /// The condition number is a worst case, which rounding errors miss by far.
  [[nodiscard]] bool ill_conditioned() const {
    return !(condition_number_ * kEpsilon <= std::clamp(100 * options_.tolerance, 1e-6, 0.1));
  }

  [[nodiscard]] bool divisible(int element) const { return y_.length(element) > shortest_; }

  /// Each element's residual over what is allowed. A jump in the equation leaves a residual however
  /// short the element, and passes once it has no effect on y.
  [[nodiscard]] std::vector<double> excess(const Defects& defects) const {
    std::vector<double> result(y_.elements());
    for (int e = 0; e < y_.elements(); ++e) {
      const bool harmless = !divisible(e) && defects.effect[e] <= options_.tolerance;
      result[e] = harmless ? 0 : defects.relative[e] / target_;
    }
    return result;
  }

  /// One Newton step on the halved mesh, where the error is some 100 times smaller.
  double estimate_error() {
    Trajectory fine = y_.on(halved(y_.mesh), std::vector(y_.elements(), true));
    Equations equations(problem_, fine);
    std::vector<double> residual, change;
    if (!equations.evaluate(fine, residual) || !equations.factor(fine) || equations.singular()) {
      return kInfinity;
    }
    equations.step(residual, change);
    return all_finite(change) ? relative_size(change, fine) : kInfinity;
  }

  std::optional<Verdict> refine(const Defects& defects) {
    // Moving all nodes finds the leanest mesh; only adding nodes is sure to end.
    const bool redistribute = ++refinements_ <= kMostRedistributions;
    std::vector<double> pieces = excess(defects);
    std::vector<bool> smooth(pieces.size());
    for (int e = 0; e < y_.elements(); ++e) {
      const bool passes = pieces[e] <= 1;
      if (!passes && !divisible(e)) return Verdict::kUnresolvable;
      pieces[e] = std::clamp(std::pow(pieces[e] / kAim, 1.0 / kPoints), kFewestPieces, kMostPieces);
      if (passes && !redistribute) pieces[e] = 1;
      smooth[e] = defects.relative[e] < kRough;
    }
    const int most = options_.max_nodes - 1;
    const double wanted = std::ceil(std::accumulate(pieces.begin(), pieces.end(), 0.0));
    if (wanted > most && y_.elements() >= most && ++tries_at_limit_ > 3) {
      return Verdict::kTooManyNodes;
    }
    std::vector<double> mesh =
        redistribute ? equidistribute(y_.mesh, pieces,
                                      std::clamp<double>(wanted, 1, std::max(most, y_.elements())))
                     : split(y_.mesh, pieces);
    if (!redistribute && std::ssize(mesh) > options_.max_nodes) return Verdict::kTooManyNodes;
    y_ = y_.on(std::move(mesh), smooth);
    return std::nullopt;
  }

  /// Collocation on a coarse mesh may have no solution near the guess, so try a finer one.
  std::optional<Verdict> start_again(Newton outcome, Equations& equations) {
    const bool finite = outcome != Newton::kNotFinite;
    if (!finite && meshes_ == 1) return Verdict::kNotFinite;
    if (++failures_ > kMostFailures || 2 * y_.elements() >= options_.max_nodes) {
      return finite && equations.singular() ? Verdict::kSingular : Verdict::kNoConvergence;
    }
    const Trajectory& from = outcome == Newton::kSlow ? y_ : guess_;
    y_ = from.on(halved(y_.mesh), std::vector(from.elements(), false));
    return std::nullopt;
  }

  const Problem& problem_;
  const Trajectory& guess_;
  const Options& options_;
  double shortest_;  // an element this short is not cut again
  double target_;    // for the relative residuals
  Trajectory y_;
  std::vector<double> residual_;
  int meshes_ = 0, refinements_ = 0, failures_ = 0, tries_at_limit_ = 0;
  double error_ = kUnknown, condition_number_ = kUnknown;
};

}  // namespace

Result solve(const Problem& problem, const Trajectory& guess, const Options& options) {
  return Adaptation(problem, guess, options).run();
}

}  // namespace dynopt::bvp
