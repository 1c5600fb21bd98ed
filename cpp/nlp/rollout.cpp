#include "nlp/rollout.hpp"

#include <algorithm>
#include <cmath>

namespace dynopt {
namespace {

constexpr int kBudget = 1500;  // Newton iterations in all
constexpr int kIterations = 12;
constexpr double kNewtonTolerance = 1e-2;
constexpr double kStepTolerance = 0.03;
constexpr double kShortestControlled = 1.0 / 32;  // of an interval
constexpr double kShortest = 1e-9;

bool is_rate(const Rollout::System& s, int column) {
  return column >= s.first_rate && column < s.first_rate + s.states;
}

std::vector<int> own_entries(const Rollout::System& s) {
  std::vector<int> entries;
  for (int k = 0; k < std::ssize(s.columns); ++k) {
    if (s.columns[k] < std::ssize(s.lower) || is_rate(s, s.columns[k])) entries.push_back(k);
  }
  return entries;
}

SparseLu<double> analyse(const Rollout::System& s, const std::vector<int>& entries) {
  std::vector<int> rows;
  std::vector<int> columns;
  for (const int k : entries) {
    rows.push_back(s.rows[k]);
    columns.push_back(s.columns[k] - (is_rate(s, s.columns[k]) ? s.first_rate : 0));
  }
  return {static_cast<int>(s.lower.size()), rows, columns};
}

}  // namespace

Rollout::Rollout(const System& system)
    : system_(system),
      size_(static_cast<int>(system.lower.size())),
      entries_(own_entries(system)),
      lu_(analyse(system, entries_)),
      runner_(system.tape),
      rates_(size_),
      sizes_(size_),
      matrix_(entries_.size()),
      correction_(size_) {}

int Rollout::run(std::span<const double> times, std::span<double> table) {
  const auto width = static_cast<std::size_t>(system_.tape.inputs());
  values_.assign(table.begin(), table.begin() + size_);
  for (int i = 0; i < system_.states; ++i) sizes_[i] = std::abs(values_[i]);
  share_ = kShortestControlled;
  budget_ = kBudget;
  for (std::size_t k = 1; k < times.size(); ++k) {
    if (!cross(&table[(k - 1) * width], &table[k * width], times[k] - times[k - 1]))
      return static_cast<int>(k);
    std::ranges::copy(values_, &table[k * width]);
  }
  return static_cast<int>(times.size());
}

/// Steps from one row of the table to the next, with the other inputs linear between them.
bool Rollout::cross(const double* from, const double* to, double interval) {
  double* inputs = runner_.input(0);
  for (double done = 0; done < 1;) {
    if (budget_ <= 0 || share_ < kShortest) return false;
    const double share = std::min(share_, 1 - done);
    const double length = share * interval;
    for (int i = size_; i < system_.tape.inputs(); ++i)
      inputs[i] = from[i] + (done + share) * (to[i] - from[i]);
    const bool solved = solve_step(length);
    const double excess = solved ? error(length) / kStepTolerance : 0;
    if (!solved || (excess > 2 && share > kShortestControlled && budget_ > kBudget / 3)) {
      share_ = share / 4;
      continue;
    }
    for (int i = 0; i < size_; ++i) {
      rates_[i] = i < system_.states ? (inputs[i] - values_[i]) / length : 0;
      values_[i] = inputs[i];
      sizes_[i] = std::max(sizes_[i], std::abs(values_[i]));
    }
    done += share;
    if (excess < 0.5 || share_ < kShortestControlled || budget_ <= kBudget / 3)
      share_ = std::min(1.0, 2 * share_);
  }
  return true;
}

/// Newton's method, kept inside the bounds. The result is in the tape's inputs.
bool Rollout::solve_step(double length) {
  double* inputs = runner_.input(0);
  std::ranges::copy(values_, inputs);
  for (int iteration = 0; iteration < kIterations; ++iteration) {
    --budget_;
    for (int i = 0; i < system_.states; ++i)
      inputs[system_.first_rate + i] = (inputs[i] - values_[i]) / length;
    runner_.run();
    for (int i = 0; i < size_; ++i) correction_[i] = *runner_.output(i);
    for (std::size_t k = 0; k < entries_.size(); ++k) {
      const double slope = *runner_.output(size_ + entries_[k]);
      const double finite = std::isinf(slope) ? 0 : slope;  // as that of a root at zero
      matrix_[k] = is_rate(system_, system_.columns[entries_[k]]) ? finite / length : finite;
    }
    if (!lu_.factor(matrix_)) return false;
    lu_.solve(correction_);
    bool converged = true;
    for (int i = 0; i < size_; ++i) {
      if (!std::isfinite(correction_[i])) return false;
      const double before = inputs[i];
      const double wanted = before - correction_[i];
      const double allowed = std::clamp(wanted, system_.lower[i], system_.upper[i]);
      inputs[i] = allowed == wanted ? wanted : before + 0.99 * (allowed - before);
      converged = converged && std::abs(inputs[i] - before) <=
                                   kNewtonTolerance * std::max(sizes_[i], std::abs(inputs[i]));
    }
    if (converged) return true;
  }
  return false;
}

/// Half the gap to the explicit step, relative to each state's size so far.
double Rollout::error(double length) {
  double largest = 0;
  const double* inputs = runner_.input(0);
  for (int i = 0; i < system_.states; ++i) {
    const double gap = std::abs(inputs[i] - values_[i] - length * rates_[i]) / 2;
    if (gap > 0) largest = std::max(largest, gap / std::max(sizes_[i], std::abs(inputs[i])));
  }
  return largest;
}

}  // namespace dynopt
