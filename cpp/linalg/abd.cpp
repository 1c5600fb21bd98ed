#include "linalg/abd.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <random>
#include <stdexcept>

#include "base/simd.hpp"
#include "linalg/abd_condensation.hpp"
#include "linalg/abd_frontal.hpp"

namespace dynopt {
namespace {

using abd::Entry;

constexpr double kDoubtfulPivot = 1e-9;  // below this, a square matrix may have redundant rows
constexpr double kAllowedGrowth = 100;
constexpr double kRedundancyTolerance = 1e-8;
constexpr int kLargestDenseRetry = 2000;  // unknowns of a stage whose own block proves singular
constexpr int kConditionSweeps = 4;

/// The matrix as the sweeps see it: large stages condensed, and long rows stretched.
struct Analysis {
  Analysis(abd::LabelledMatrix matrix, std::span<const std::uint8_t> keep_dense)
      : condensed(abd::CondensedStage::condense(matrix, keep_dense)),
        stretching(matrix),
        staged(std::move(matrix)) {
    for (const int stage : staged.row_stage) whole.rows.push_back(stage >= 0);
    for (const int stage : staged.last_use) whole.columns.push_back(stage >= 0);
    square = std::ranges::count(whole.rows, 1) == std::ranges::count(whole.columns, 1);
  }

  std::vector<abd::CondensedStage> condensed;
  abd::Stretching stretching;
  abd::StagedMatrix staged;
  abd::Basis whole;  // all that takes part
  bool square;
};

/// Infinite if a value is NaN.
double largest_magnitude(std::span<const double> values) {
  double largest = 0;
  for (const double value : values) {
    if (std::isnan(value)) return std::numeric_limits<double>::infinity();
    largest = std::max(largest, std::abs(value));
  }
  return largest;
}

bool copy_if_finite(std::span<const double> from, double* to) {
  return vectorized([&] {
    std::int64_t faults = 0;
    for (std::size_t k = 0; k < from.size(); ++k) {
      to[k] = from[k];
      faults += !(std::abs(from[k]) <= std::numeric_limits<double>::max());
    }
    return faults == 0;
  });
}

void require_size(std::size_t size, int rows, std::size_t count) {
  if (size != rows * count) throw std::invalid_argument("an array does not fit the Jacobian");
}

}  // namespace

struct Abd::Impl {
  Impl(const NlpStructure& structure, std::span<const std::uint8_t> equality)
      : matrix(structure, equality), keep_dense(matrix.stages) {
    analyse();
  }

  void analyse() {
    analysis = std::make_unique<Analysis>(matrix, keep_dense);
    values.resize(analysis->staged.values);
    lu.reset();
  }

  /// A large stage that its own dependent variables cannot solve goes back to a dense front.
  bool condense(bool may_change_basis) {
    for (std::size_t k = 0; k < analysis->condensed.size();) {
      abd::CondensedStage& stage = analysis->condensed[k++];
      if (stage.factor(values, work)) continue;
      if (!may_change_basis || stage.size() > kLargestDenseRetry) return false;
      keep_dense[stage.stage()] = 1;
      analyse();
      k = 0;
    }
    return true;
  }

  double factor_with(const abd::Basis& wanted) {
    if (!lu || wanted != basis) {
      lu.reset();
      lu = std::make_unique<abd::FrontalLu>(analysis->staged, wanted);
      basis = wanted;
      list_what_is_left_out();
    }
    return lu->factor(values);
  }

  bool pick_and_factor() {
    const bool regular = (analysis->square && factor_with(analysis->whole) > kDoubtfulPivot) ||
                         factor_with(abd::choose_basis(analysis->staged, values)) > 0;
    if (regular) picked_growth = probe().growth;
    return regular;
  }

  void list_what_is_left_out() {
    abd::Basis used = basis;
    for (const auto& stage : analysis->condensed) stage.mark_local(used.rows, used.columns);
    independent.clear();
    redundant.clear();
    for (int j = 0; j < matrix.columns(); ++j) {
      if (!used.columns[j]) independent.push_back(j);
    }
    for (int i = 0; i < analysis->staged.rows(); ++i) {
      if (analysis->whole.rows[i] && !used.rows[i]) {
        redundant.push_back(analysis->stretching.origin(i));
      }
    }
    std::ranges::sort(redundant);
  }

  void solve(std::span<const double> in, std::span<double> out, int count, bool transposed) {
    const int in_rows = transposed ? matrix.columns() : matrix.rows();
    const int out_rows = transposed ? matrix.rows() : matrix.columns();
    require_size(in.size(), in_rows, count);
    require_size(out.size(), out_rows, count);
    if (count == 0) return;
    std::ranges::fill(out, 0.0);
    auto& stages = analysis->condensed;
    if (!stages.empty()) reduced.assign(in.begin(), in.end());
    for (auto& stage : stages) {
      transposed ? stage.reduce_transposed(reduced.data(), count, work)
                 : stage.reduce(reduced.data(), count, work);
    }
    lu->solve({stages.empty() ? in.data() : reduced.data(), in_rows, count},
              {out.data(), out_rows, count}, transposed);
    for (auto& stage : stages) {
      transposed ? stage.recover_transposed(in.data(), out.data(), count, work)
                 : stage.recover(in.data(), out.data(), count, work);
    }
  }

  struct Probe {
    double growth = 1;
    bool redundancy_holds = true;
  };

  /// Follows one fixed, irregular direction in the null space.
  Probe probe() {
    if (independent.empty() && redundant.empty()) return {};
    std::vector<double> direction(matrix.columns()), product(matrix.rows()), z(direction);
    std::minstd_rand random;
    for (const int j : independent) direction[j] = static_cast<double>(random() % 2001) / 1000 - 1;
    for (const Entry& e : matrix.entries) product[e.row] -= values[e.source] * direction[e.column];
    solve(product, z, 1, false);
    for (const int j : independent) z[j] = direction[j];
    Probe result{std::max(1.0, largest_magnitude(z))};
    if (redundant.empty()) return result;
    std::vector<double> size(matrix.rows());
    std::ranges::fill(product, 0.0);
    for (const Entry& e : matrix.entries) {
      product[e.row] += values[e.source] * z[e.column];
      size[e.row] += std::abs(values[e.source]) * result.growth;
    }
    result.redundancy_holds = std::ranges::all_of(
        redundant, [&](int i) { return std::abs(product[i]) <= kRedundancyTolerance * size[i]; });
    return result;
  }

  abd::LabelledMatrix matrix;
  std::vector<std::uint8_t> keep_dense;
  std::unique_ptr<Analysis> analysis;
  std::vector<double> values, reduced, work;
  abd::Basis basis;
  std::unique_ptr<abd::FrontalLu> lu;
  std::vector<int> independent, redundant;
  double picked_growth = 1;
  bool factored = false;
};

Abd::Abd(const NlpStructure& structure, std::span<const std::uint8_t> equality)
    : impl_(std::make_unique<Impl>(structure, equality)) {}

Abd::~Abd() = default;

Abd::Impl& Abd::factored() const {
  if (!impl_->factored) throw std::logic_error("the Jacobian has not been factored");
  return *impl_;
}

bool Abd::factor(std::span<const double> jacobian, bool keep_basis) {
  Impl& self = *impl_;
  require_size(jacobian.size(), self.matrix.values, 1);
  self.factored = false;
  const bool keep = keep_basis && self.lu;
  if (!copy_if_finite(jacobian, self.values.data()) || !self.condense(!keep)) return false;
  self.analysis->stretching.fill(self.values);
  self.factored = keep ? self.lu->factor(self.values) > 0 : self.pick_and_factor();
  return self.factored;
}

bool Abd::degraded() {
  const Impl::Probe probe = factored().probe();
  return !(probe.growth <= kAllowedGrowth * impl_->picked_growth && probe.redundancy_holds);
}

void Abd::solve(std::span<const double> b, std::span<double> x, int count) {
  factored().solve(b, x, count, false);
}

void Abd::solve_transposed(std::span<const double> g, std::span<double> y, int count) {
  factored().solve(g, y, count, true);
}

void Abd::null_space(std::span<double> z) {
  Impl& self = factored();
  const std::size_t count = self.independent.size();
  std::vector<int> place(variables(), -1);
  for (std::size_t k = 0; k < count; ++k) place[self.independent[k]] = static_cast<int>(k);
  std::vector<double> minus_n(constraints() * count);
  for (const Entry& e : self.matrix.entries) {
    if (place[e.column] >= 0) minus_n[e.row * count + place[e.column]] -= self.values[e.source];
  }
  self.solve(minus_n, z, static_cast<int>(count), false);
  for (std::size_t k = 0; k < count; ++k) z[self.independent[k] * count + k] = 1;
}

/// Skeel's condition number is the largest row sum of inv(S) |inv(C)| |C| S, where S holds the
/// sizes. Hager's method (SIAM J. Sci. Stat. Comput. 5, 1984) climbs towards that row.
double Abd::condition(std::span<const double> sizes) {
  Impl& self = factored();
  require_size(sizes.size(), variables(), 1);
  if (self.independent.size() == sizes.size()) return 1;
  std::vector<double> x(sizes.begin(), sizes.end()), y(constraints()), row_size(y);
  for (const int j : self.independent) x[j] = 0;
  for (const Entry& e : self.matrix.entries) {
    row_size[e.row] += std::abs(self.values[e.source]) * x[e.column];
  }
  // An uneven start, which no symmetry of the problem can cancel.
  std::minstd_rand random;
  for (int j = 0; j < variables(); ++j) x[j] = static_cast<double>(1 + random() % 1000) / sizes[j];
  double estimate = 0;
  for (int sweep = 0; sweep < kConditionSweeps; ++sweep) {
    self.solve(x, y, 1, true);
    for (int i = 0; i < constraints(); ++i) y[i] = std::copysign(row_size[i], y[i]);
    self.solve(y, x, 1, false);
    for (int j = 0; j < variables(); ++j) x[j] = std::abs(x[j]) / sizes[j];
    const double reached = largest_magnitude(x);
    if (!(reached > 1.1 * estimate) || std::isinf(reached)) return std::max(estimate, reached);
    estimate = reached;
    const auto worst = std::ranges::max_element(x) - x.begin();
    std::ranges::fill(x, 0.0);
    x[worst] = 1;
  }
  return estimate;
}

const std::vector<int>& Abd::independent() const { return factored().independent; }
const std::vector<int>& Abd::redundant() const { return factored().redundant; }
int Abd::variables() const { return impl_->matrix.columns(); }
int Abd::constraints() const { return impl_->matrix.rows(); }

}  // namespace dynopt
