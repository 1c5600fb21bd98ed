#include "linalg/kkt.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <optional>
#include <utility>

#include "linalg/kkt_multifrontal.hpp"

namespace dynopt {
namespace {

using kkt::length;

// Backward errors: one that needs no refinement, and the worst that is still an answer.
constexpr double kAccurate = 1e-10;
constexpr double kUsable = 1e-6;
constexpr int kMostRefinements = 6;
constexpr double kLooseThreshold = 1e-4;
constexpr double kStrictThreshold = 0.1;

double largest(std::span<const double> values) {
  double most = 0;
  for (const double value : values) most = std::max(most, std::abs(value));
  return most;
}

}  // namespace

struct KktSolver::Impl {
  explicit Impl(const NlpStructure& nlp)
      : structure(nlp), right(nlp.variables + nlp.constraints), residual(right.size()) {}

  Inertia factor_pivoted() {
    if (!general) general.emplace(structure, values.jacobian);
    ++counts.pivoted;
    return verdict = general->factor(values, threshold);
  }

  double backward_error(std::span<const double> x) {
    const NlpStructure& nlp = structure;
    const int n = nlp.variables;
    double* r = residual.data();
    for (int i = 0; i < n; ++i) r[i] = right[i] - values.primal[i] * x[i];
    for (int i = n; i < length(x); ++i) r[i] = right[i] + values.dual[i - n] * x[i];
    for (int k = 0; k < length(values.hessian); ++k) {
      const int i = nlp.hessian_rows[k];
      const int j = nlp.hessian_columns[k];
      r[i] -= values.hessian[k] * x[j];
      if (i != j) r[j] -= values.hessian[k] * x[i];
    }
    for (int k = 0; k < length(values.jacobian); ++k) {
      const int i = n + nlp.jacobian_rows[k];
      const int j = nlp.jacobian_columns[k];
      r[i] -= values.jacobian[k] * x[j];
      r[j] -= values.jacobian[k] * x[i];
    }
    const double size = std::min(largest(x), 1e6 * largest(right)) + 1e-300;
    double error = 0;
    for (int i = 0; i < length(x); ++i) {
      if (!std::isfinite(r[i])) return std::numeric_limits<double>::infinity();
      error = std::max(error, std::abs(r[i]) / (size + std::abs(right[i])));
    }
    return error;
  }

  double solve_and_refine(std::span<double> x) {
    std::ranges::copy(right, x.begin());
    general->solve(x);
    double error = backward_error(x);
    for (int round = 0; round < kMostRefinements && error > kAccurate; ++round) {
      ++counts.refinements;
      general->solve(residual);
      for (int i = 0; i < length(x); ++i) x[i] += residual[i];
      const double before = std::exchange(error, backward_error(x));
      if (!(error < 0.5 * before)) break;
    }
    return error;
  }

  const NlpStructure& structure;
  KktValues values;
  std::optional<kkt::Multifrontal> general;
  std::vector<double> right, residual;
  double threshold = kLooseThreshold;
  Inertia verdict = Inertia::kSingular;
  int threads = 1;
  Counts counts;
};

KktSolver::KktSolver(const NlpStructure& structure) : impl_(std::make_unique<Impl>(structure)) {}
KktSolver::~KktSolver() = default;

void KktSolver::reset() {
  impl_->general.reset();
  impl_->threshold = kLooseThreshold;
  impl_->verdict = Inertia::kSingular;
  impl_->counts = {};
}

void KktSolver::set_threads(int threads) { impl_->threads = threads; }

Inertia KktSolver::factor(const KktValues& values) {
  impl_->values = values;
  return impl_->factor_pivoted();
}

Inertia KktSolver::refactor(const KktValues& values) { return factor(values); }

Inertia KktSolver::solve(std::span<double> right_side) {
  Impl& self = *impl_;
  std::ranges::copy(right_side, self.right.begin());
  while (self.verdict == Inertia::kCorrect) {
    const double error = self.solve_and_refine(right_side);
    if (error <= 10 * kAccurate) break;
    if (self.threshold == kStrictThreshold) {
      return error <= kUsable ? Inertia::kCorrect : Inertia::kSingular;
    }
    self.threshold = kStrictThreshold;
    self.factor_pivoted();
  }
  return self.verdict;
}

void KktSolver::solve_unchecked(std::span<double> right_side) {
  if (impl_->verdict == Inertia::kCorrect) impl_->general->solve(right_side);
}

KktSolver::Counts KktSolver::counts() const { return impl_->counts; }

}  // namespace dynopt
