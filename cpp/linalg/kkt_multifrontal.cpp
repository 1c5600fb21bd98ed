#include "linalg/kkt_multifrontal.hpp"

#include <algorithm>
#include <cmath>

namespace dynopt::kkt {
namespace {

constexpr int kScalingPasses = 2;
constexpr int kCrowd = 32;

}  // namespace

template <class Visit>
void Multifrontal::for_each_entry(const Visit& visit) const {
  const NlpStructure& nlp = structure_;
  const int hessians = length(nlp.hessian_rows);
  for (int k = 0; k < hessians; ++k) visit(nlp.hessian_rows[k], nlp.hessian_columns[k], k);
  for (int k = 0; k < length(nlp.jacobian_rows); ++k) {
    visit(nlp.variables + nlp.jacobian_rows[k], nlp.jacobian_columns[k], hessians + k);
  }
}

Multifrontal::Multifrontal(const NlpStructure& structure, std::span<const double> jacobian)
    : structure_(structure),
      tree_(plan_fronts(structure, jacobian)),
      scale_(structure.variables + structure.constraints),
      largest_(scale_.size()),
      diagonal_(scale_.size()),
      off_diagonal_(structure.hessian_rows.size() + jacobian.size()),
      magnitudes_(scale_.size()),
      place_(scale_.size()) {
  const int fronts = length(tree_.pivots);
  std::vector<int> front_of(scale_.size());
  for (int f = 0; f < fronts; ++f) {
    for (const int unknown : tree_.unknowns[f].last(tree_.pivots[f])) front_of[unknown] = f;
  }
  const Buckets<Entry> global(fronts, [&](const auto& put) {
    for_each_entry(
        [&](int i, int j, int k) { put(std::min(front_of[i], front_of[j]), {i, j, k}); });
  });
  for (int f = 0; f < fronts; ++f) {
    int next = 0;
    for (const int unknown : tree_.unknowns[f]) place_[unknown] = next++;
    for (const Entry& entry : global[f]) {
      const auto [column, row] = std::minmax(place_[entry.row], place_[entry.column]);
      entries_.push({row, column, entry.source});
    }
    entries_.close();
  }
  factors_.reserve([&](const auto& foretell) {
    for (int f = 0; f < fronts; ++f) {
      foretell(tree_.unknowns[f].size(), tree_.unknowns[f].size() - tree_.pivots[f]);
    }
  });
}

// Ruiz's scaling, begun from the diagonal since barrier terms span many orders of magnitude.
// Returns false if a value is not finite.
bool Multifrontal::equilibrate(const KktValues& values) {
  const int size = length(scale_);
  std::ranges::copy(values.jacobian, std::ranges::copy(values.hessian, off_diagonal_.begin()).out);
  std::ranges::transform(values.dual, std::ranges::copy(values.primal, diagonal_.begin()).out,
                         std::negate());
  for (int i = 0; i < size; ++i) scale_[i] = 1 / std::sqrt(std::max(1.0, std::abs(diagonal_[i])));
  for (int pass = 0; pass < kScalingPasses; ++pass) {
    for (int i = 0; i < size; ++i) largest_[i] = std::abs(diagonal_[i]) * scale_[i] * scale_[i];
    for_each_entry([&](int i, int j, int k) {
      const double entry = std::abs(off_diagonal_[k]) * scale_[i] * scale_[j];
      largest_[i] = std::max(largest_[i], entry);
      largest_[j] = std::max(largest_[j], entry);
    });
    for (int i = 0; i < size; ++i) scale_[i] /= largest_[i] > 0 ? std::sqrt(largest_[i]) : 1;
  }
  double total = 0;
  for (int i = 0; i < size; ++i) {
    total += diagonal_[i] *= scale_[i] * scale_[i];
    magnitudes_[i] = std::abs(diagonal_[i]);
  }
  for_each_entry([&](int i, int j, int k) {
    total += off_diagonal_[k] *= scale_[i] * scale_[j];
    if (i == j) magnitudes_[i] += std::abs(off_diagonal_[k]);
  });
  return std::isfinite(total);
}

// Delayed unknowns go last, so a child's rows keep their order in its parent.
void Multifrontal::assemble(int index) {
  const std::span<const int> unknowns = tree_.unknowns[index];
  int delayed = 0;
  for (const Contribution& child : std::span(waiting_).last(tree_.children[index])) {
    delayed += child.delayed;
  }
  int next = length(unknowns);
  front_.reset(next + delayed);
  for (int i = 0; i < next; ++i) place_[front_.unknowns[i] = unknowns[i]] = i;
  for (int i = next - tree_.pivots[index]; i < next; ++i) front_.row(i)[i] = diagonal_[unknowns[i]];
  for (const Entry& entry : entries_[index]) {
    front_.row(entry.row)[entry.column] += off_diagonal_[entry.source];
  }
  for (int child = 0; child < tree_.children[index]; ++child) add_contribution(next);
  for (int i = 0; i < front_.size; ++i) front_.magnitudes[i] = magnitudes_[front_.unknowns[i]];
}

void Multifrontal::add_contribution(int& next_delayed) {
  const auto [size, delayed] = waiting_.back();
  const std::size_t first_unknown = waiting_unknowns_.size() - size;
  const std::size_t first_value =
      waiting_values_.size() - static_cast<std::size_t>(size) * (size + 1) / 2;
  int* places = waiting_unknowns_.data() + first_unknown;
  const double* from = waiting_values_.data() + first_value;
  for (int i = 0; i < size; ++i) {
    if (i < size - delayed) {
      places[i] = place_[places[i]];
    } else {
      front_.unknowns[next_delayed] = places[i];
      places[i] = next_delayed++;
    }
    double* row = front_.row(places[i]);
    for (int j = 0; j <= i; ++j) row[places[j]] += *from++;
  }
  waiting_.pop_back();
  waiting_unknowns_.resize(first_unknown);
  waiting_values_.resize(first_value);
}

void Multifrontal::push_contribution(int keep) {
  waiting_.push_back({front_.size, front_.size - keep});
  for (int i = 0; i < front_.size; ++i) {
    magnitudes_[front_.unknowns[i]] = front_.magnitudes[i];
    waiting_unknowns_.push_back(front_.unknowns[i]);
    waiting_values_.insert(waiting_values_.end(), front_.row(i), front_.row(i) + i + 1);
  }
}

Inertia Multifrontal::factor(const KktValues& values, double threshold) {
  if (!equilibrate(values)) return Inertia::kSingular;
  factors_.clear();
  waiting_.clear();
  waiting_values_.clear();
  waiting_unknowns_.clear();
  for (int index = 0; index < length(tree_.pivots); ++index) {
    assemble(index);
    const int keep = length(tree_.unknowns[index]) - tree_.pivots[index];
    if (!factors_.eliminate(front_, keep, {threshold, kCrowd})) return Inertia::kSingular;
    if (keep > 0) {
      push_contribution(keep);
    } else if (front_.size > 0) {
      return Inertia::kSingular;
    }
  }
  // Only dependent constraints can leave too few negative eigenvalues.
  if (factors_.negative() < structure_.constraints) return Inertia::kSingular;
  return factors_.negative() == structure_.constraints ? Inertia::kCorrect : Inertia::kWrong;
}

void Multifrontal::solve(std::span<double> x) {
  const int fronts = length(tree_.pivots);
  for (int i = 0; i < length(x); ++i) x[i] *= scale_[i];
  for (int index = 0; index < fronts; ++index) factors_.forward(index, x.data());
  for (int index = fronts - 1; index >= 0; --index) factors_.backward(index, x.data());
  for (int i = 0; i < length(x); ++i) x[i] *= scale_[i];
}

}  // namespace dynopt::kkt
