// Chooses between the stagewise and the general factorization, and checks their solutions.
#include "linalg/kkt.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>
#include <utility>

#include "linalg/kkt_multifrontal.hpp"
#include "linalg/kkt_sweep.hpp"

namespace dynopt {
namespace {

using kkt::length;

// Backward errors: one that ends refinement, one that is good enough once refinement stalls, and
// the worst that is still an answer when nothing else is left to try.
constexpr double kAccurate = 1e-10;
constexpr double kAcceptable = 1e-8;
constexpr double kUsable = 1e-7;
constexpr int kMostRefinements = 8;

// A solution this much larger than its right-hand side earns no further allowance for its size.
constexpr double kLargestGain = 1e6;

constexpr double kLooseThreshold = 1e-4;
constexpr double kStrictThreshold = 0.1;
constexpr int kLongestRest = 16;  // factorizations for which a failed sweep is not tried again
constexpr int kTrustedSingular = 8;

/// The sweep is dense in the state. With hundreds of states that each touch a few others, as in a
/// discretized PDE, a sparse ordering across the stages takes far fewer operations.
bool is_too_wide(const kkt::StageLayout& layout, const NlpStructure& structure,
                 std::span<const double> jacobian) {
  constexpr int kAlwaysSwept = 150;
  constexpr double kDenseAdvantage = 4;  // the sweep's speed for each operation
  double swept = 0;
  for (const auto& stage : layout.stages)
    swept += std::pow(layout.patterns[stage.pattern].interface, 3);
  // The ordering is costly, and one wide stage among narrow ones does not call for it.
  if (swept <= length(layout.stages) * std::pow(kAlwaysSwept, 3)) return false;
  const kkt::AssemblyTree tree = kkt::plan_fronts(structure, jacobian);
  double sparse = 0;
  for (int front = 0; front < tree.unknowns.size(); ++front) {
    sparse += tree.pivots[front] * std::pow(length(tree.unknowns[front]), 2) / 2;
  }
  return swept > kDenseAdvantage * sparse;
}

double largest(std::span<const double> values) {
  return vectorized([&] { return kkt::largest_magnitude(values.data(), length(values)); });
}

// What a run has learnt from its matrices so far.
struct Experience {
  bool started = false;
  double threshold = kLooseThreshold;
  int rest = 0, next_rest = 0;
  int trusted_singular = 0;      // such verdicts of the sweep that need no second opinion
  bool blocks_factored = false;  // the condenser has LU factors of the present entries
  bool stagewise = false;        // the present factorization is the sweep's
  Inertia verdict = Inertia::kSingular;
  KktSolver::Counts counts;
};

}  // namespace

struct KktSolver::Impl : Experience {
  explicit Impl(const NlpStructure& nlp) : structure(nlp), right(nlp.variables + nlp.constraints) {}

  Inertia factor(const KktValues& new_values) {
    values = new_values;
    if (!prepare_sweep()) return factor_pivoted();
    if (rest > 0) {
      --rest;
      return factor_pivoted();
    }
    sweep->condenser().set_threads(threads);
    blocks_factored = blocks_factored || sweep->condenser().factor_blocks(values);
    if (!blocks_factored) return overrule_sweep();
    const std::optional<Inertia> swept = sweep->factor(values);
    if (!swept) return overrule_sweep();
    if (*swept == Inertia::kSingular && trusted_singular-- <= 0) {
      if (overrule_sweep() == Inertia::kSingular) trusted_singular = kTrustedSingular;
      return verdict;
    }
    ++counts.stagewise;
    stagewise = true;
    return verdict = *swept;
  }

  Inertia overrule_sweep() {
    if (factor_pivoted() == Inertia::kCorrect) rest_sweep();
    return verdict;
  }

  Inertia factor_pivoted() {
    if (!general) general = std::make_unique<kkt::Multifrontal>(structure, values.jacobian);
    ++counts.pivoted;
    stagewise = false;
    return verdict = general->factor(values, threshold);
  }

  void rest_sweep() { rest = std::exchange(next_rest, std::min(2 * next_rest + 1, kLongestRest)); }

  // Rows with a dual term in a run's first matrix are folded into their stages, until they lose it.
  bool prepare_sweep() {
    const double* dual = values.dual.data();
    const std::uint8_t* defining = structure.defining.data();
    const int rows = structure.constraints;
    foldable.resize(rows);
    const auto [relaxed, lost, gained] = vectorized([=, folds = foldable.data()] {
      std::uint8_t on_defining = 0, without = 0, newly = 0;
      for (int i = 0; i < rows; ++i) {
        const std::uint8_t has_term = dual[i] > 0 ? 0xff : 0;
        on_defining |= has_term & defining[i];
        without |= folds[i] & ~has_term;
        newly |= has_term & (folds[i] ^ 1);
      }
      return std::array{on_defining, without, newly};
    });
    if (relaxed) return false;
    if (!std::exchange(analysed, true) || lost || (gained && !started)) {
      for (int i = 0; i < rows; ++i) foldable[i] = dual[i] > 0 && (foldable[i] || !started);
      sweep.reset();
      blocks_factored = false;
      auto layout = kkt::lay_out_stages(structure, foldable);
      if (layout && !is_too_wide(*layout, structure, values.jacobian)) {
        sweep = std::make_unique<kkt::Sweep>(structure, std::move(*layout));
      }
    }
    started = true;
    return sweep != nullptr;
  }

  void substitute(std::span<const double> right_side, std::span<double> x) {
    if (stagewise) return sweep->solve(right_side, x);
    std::ranges::copy(right_side, x.begin());
    general->solve(x);
  }

  // What residuals are measured against. It is NaN if anything is not finite.
  [[nodiscard]] double allowance(double solution_size) const {
    return std::min(solution_size, kLargestGain * largest(right)) + 1e-300;
  }

  // Each row's residual against its own terms and the solution's size (Arioli, Demmel and Duff
  // 1989), since barrier terms make the matrix's norm meaningless.
  double backward_error(std::span<const double> x) {
    const int n = structure.variables;
    residual = right;
    correction.assign(x.size(), 0.0);
    double* terms = correction.data();
    const auto subtract = [&](int i, double term) {
      residual[i] -= term;
      terms[i] += std::abs(term);
    };
    const auto subtract_pair = [&](int i, int j, double value) {
      subtract(i, value * x[j]);
      if (i != j) subtract(j, value * x[i]);
    };
    for (int i = 0; i < n; ++i) subtract(i, values.primal[i] * x[i]);
    for (int i = n; i < length(x); ++i) subtract(i, -values.dual[i - n] * x[i]);
    for (int k = 0; k < length(values.hessian); ++k) {
      subtract_pair(structure.hessian_rows[k], structure.hessian_columns[k], values.hessian[k]);
    }
    for (int k = 0; k < length(values.jacobian); ++k) {
      subtract_pair(n + structure.jacobian_rows[k], structure.jacobian_columns[k],
                    values.jacobian[k]);
    }
    const double size = largest(x) + 1e-300;
    const double allowed = allowance(size);
    const double share = allowed / size;
    // Multipliers may in turn be much larger than the variables, whose rows they enter.
    const double allowed_force =
        std::max(allowed, std::min(size, kLargestGain * allowance(largest(x.first(n)))));
    for (int i = 0; i < length(x); ++i) {
      terms[i] = residual[i] / ((i < n ? allowed_force : allowed) + share * terms[i]);
    }
    return largest(correction);
  }

  // Returns the backward error, which may be NaN.
  double solve_and_refine(std::span<double> x) {
    substitute(right, x);
    if (stagewise && sweep->condenser().stable()) {
      const double error = sweep->residual(values, right, x) / allowance(largest(x));
      if (error <= kAccurate) return error;
    }
    double error = backward_error(x);
    for (int round = 0; round < kMostRefinements && error > kAccurate; ++round) {
      ++counts.refinements;
      substitute(residual, correction);
      for (int i = 0; i < length(x); ++i) x[i] += correction[i];
      const double before = std::exchange(error, backward_error(x));
      if (error > 0.5 * before) break;
    }
    return error;
  }

  Inertia solve(std::span<double> x) {
    std::ranges::copy(x, right.begin());
    while (verdict == Inertia::kCorrect) {
      const double error = solve_and_refine(x);
      if (error <= kAcceptable) {
        if (stagewise) next_rest /= 2;
        break;
      }
      if (std::isnan(largest(right))) return Inertia::kSingular;
      if (stagewise) {
        rest_sweep();
      } else if (std::exchange(threshold, kStrictThreshold) == kStrictThreshold) {
        return error <= kUsable ? Inertia::kCorrect : Inertia::kSingular;
      }
      factor_pivoted();
    }
    return verdict;
  }

  const NlpStructure& structure;
  KktValues values;
  int threads = 1;
  bool analysed = false;
  std::vector<std::uint8_t> foldable;
  std::unique_ptr<kkt::Sweep> sweep;
  std::unique_ptr<kkt::Multifrontal> general;
  std::vector<double> right, residual, correction;
};

KktSolver::KktSolver(const NlpStructure& structure) : impl_(std::make_unique<Impl>(structure)) {}
KktSolver::~KktSolver() = default;

void KktSolver::reset() {
  static_cast<Experience&>(*impl_) = {};
  impl_->general.reset();
  if (impl_->sweep) impl_->sweep->condenser().forget_pivots();
}

void KktSolver::set_threads(int threads) { impl_->threads = threads; }

Inertia KktSolver::factor(const KktValues& values) {
  impl_->blocks_factored = false;
  return impl_->factor(values);
}

Inertia KktSolver::refactor(const KktValues& values) { return impl_->factor(values); }

Inertia KktSolver::solve(std::span<double> right_side) { return impl_->solve(right_side); }

void KktSolver::solve_unchecked(std::span<double> right_side) {
  if (impl_->verdict != Inertia::kCorrect) return;
  std::ranges::copy(right_side, impl_->right.begin());
  impl_->substitute(impl_->right, right_side);
}

KktSolver::Counts KktSolver::counts() const { return impl_->counts; }

}  // namespace dynopt
