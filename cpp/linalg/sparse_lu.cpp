#include "linalg/sparse_lu.hpp"

#include <algorithm>
#include <limits>
#include <stdexcept>

#include "linalg/markowitz.hpp"
#include "linalg/panel.hpp"
#include "linalg/scalar.hpp"

namespace dynopt {
namespace {

constexpr double kThreshold = 0.05;  // of a new pivot, against the largest entry of its row
constexpr double kKeptGrowth = 1e4;  // a kept pivot may be this much smaller than that entry
constexpr int kEquilibrationSweeps = 6;

/// Scales rows and columns towards largest entries of one (Ruiz, RAL-TR-2001-034), so that the
/// threshold does not depend much on units. Returns the columns' factors.
template <class T>
std::vector<double> equilibrate(std::vector<std::vector<SparseEntry<T>>>& rows) {
  const auto factor = [](double largest) { return largest > 0 ? 1 / std::sqrt(largest) : 1.0; };
  std::vector<double> scale(rows.size(), 1.0), sweep_scale(rows.size());
  for (int sweep = 0; sweep < kEquilibrationSweeps; ++sweep) {
    std::ranges::fill(sweep_scale, 0.0);
    for (auto& row : rows) {
      double largest = 0;
      for (const auto& entry : row) largest = std::max(largest, magnitude(entry.value));
      const double row_scale = factor(largest);
      for (auto& [column, value] : row) {
        sweep_scale[column] = std::max(sweep_scale[column], magnitude(value));
        value *= row_scale;
      }
    }
    for (std::size_t j = 0; j < scale.size(); ++j) {
      sweep_scale[j] = factor(sweep_scale[j]);
      scale[j] *= sweep_scale[j];
    }
    for (auto& row : rows) {
      for (auto& [column, value] : row) value *= sweep_scale[column];
    }
  }
  return scale;
}

}  // namespace

template <class T>
SparseLu<T>::SparseLu(int size, std::span<const int> rows, std::span<const int> columns)
    : pattern_(size, size, rows, columns), form_(pattern_), work_(size) {}

template <class T>
bool SparseLu<T>::factor(std::span<const T> values) {
  if (values.size() != pattern_.slot.size()) {
    throw std::invalid_argument("a sparse matrix needs one value for each entry");
  }
  fault_ = form_.fault;
  if (fault_.row >= 0) return false;
  if (!row_order_.empty() && refactor(values, kKeptGrowth)) return true;
  fault_ = {};
  return choose_pivots(values) && refactor(values, std::numeric_limits<double>::max());
}

template <class T>
bool SparseLu<T>::choose_pivots(std::span<const T> values) {
  ++pivot_searches_;
  std::vector<T> summed(pattern_.column.size());
  for (std::size_t k = 0; k < values.size(); ++k) summed[pattern_.slot[k]] += values[k];
  std::vector<std::vector<SparseEntry<T>>> blocks(size());
  for (int row = 0; row < size(); ++row) {
    for (int k = pattern_.start[row]; k < pattern_.start[row + 1]; ++k) {
      const int column = pattern_.column[k];
      if (!std::isfinite(magnitude(summed[k]))) {
        fault_ = {row, column};
        return false;
      }
      if (form_.column_block[column] == form_.row_block[row]) {
        blocks[row].push_back({column, summed[k]});
      }
    }
  }
  column_scale_ = equilibrate(blocks);
  std::vector<Pivot> pivots = markowitz_pivots(std::move(blocks), kThreshold, fault_);
  if (fault_.row >= 0) return false;
  std::vector<int> turn(size());
  for (int k = 0; k < size(); ++k) turn[pivots[k].row] = k;
  std::ranges::sort(pivots, {},
                    [&](const Pivot& p) { return std::pair(form_.row_block[p.row], turn[p.row]); });
  lay_out(pivots);
  return true;
}

template <class T>
void SparseLu<T>::lay_out(const std::vector<Pivot>& pivots) {
  const int n = size();
  for (auto* list : {&row_order_, &column_order_, &block_starts_, &block_ends_, &index_}) {
    list->clear();
  }
  rows_.resize(n + 1);
  scale_.resize(n);
  std::vector<int> position(n), place(n), slot_entry(pattern_.column.size());
  for (int i = 0; i < n; ++i) position[pivots[i].column] = i;
  const auto end = [&] { return static_cast<int>(index_.size()); };
  for (int i = 0, block_start = 0; i < n; ++i) {
    const Pivot& pivot = pivots[i];
    const int block = form_.row_block[pivot.row];
    const int first = pattern_.start[pivot.row], last = pattern_.start[pivot.row + 1];
    row_order_.push_back(pivot.row);
    column_order_.push_back(pivot.column);
    scale_[i] = column_scale_[pivot.column];
    const auto append = [&](int column) {
      place[column] = end();
      index_.push_back(position[column]);
    };
    rows_[i].outside = end();
    for (int k = first; k < last; ++k) {
      if (form_.column_block[pattern_.column[k]] != block) append(pattern_.column[k]);
    }
    rows_[i].lower = end();
    std::ranges::for_each(pivot.lower, append);
    rows_[i].upper = end();
    std::ranges::for_each(pivot.upper, append);
    place[pivot.column] = -1 - i;  // on the diagonal
    for (int k = first; k < last; ++k) slot_entry[k] = place[pattern_.column[k]];

    if (i + 1 < n && form_.row_block[pivots[i + 1].row] == block) continue;
    if (i > block_start || i + 1 == n) {
      block_starts_.push_back(block_start);
      block_ends_.push_back(i + 1);
    }
    block_start = i + 1;
  }
  rows_[n].outside = end();
  destination_.clear();
  for (const int slot : pattern_.slot) {
    destination_.push_back(slot_entry[slot] < 0 ? end() - 1 - slot_entry[slot] : slot_entry[slot]);
  }
  entries_.resize(index_.size() + n);
}

/// Row-by-row Crout elimination on the known pattern.
template <class T>
bool SparseLu<T>::refactor(std::span<const T> values, double largest_growth) {
  std::ranges::fill(entries_, T{});
  T* const entry = entries_.data();
  T* const diagonal = entry + index_.size();
  T* const work = work_.data();
  const int* const index = index_.data();
  const Row* const rows = rows_.data();
  double poison = 0;  // NaN if any value is not finite
  for (std::size_t k = 0; k < values.size(); ++k) {
    entry[destination_[k]] += values[k];
    if (!std::isfinite(magnitude(values[k]))) poison = std::numeric_limits<double>::quiet_NaN();
  }
  for (int i = 0, n = size(); i < n; ++i) {
    const int lower = rows[i].lower, upper = rows[i].upper, end = rows[i + 1].outside;
    T pivot = diagonal[i];
    if (lower < upper) {
      for (int k = lower; k < end; ++k) work[index[k]] = entry[k];
      work[i] = pivot;
      for (int k = lower; k < upper; ++k) {
        const int j = index[k];
        const T multiplier = entry[k] = work[j];
        for (int m = rows[j].upper, stop = rows[j + 1].outside; m < stop; ++m) {
          work[index[m]] -= times(multiplier, entry[m]);
        }
      }
      for (int k = upper; k < end; ++k) entry[k] = work[index[k]];
      pivot = work[i];
    }
    const T inverse = reciprocal(pivot);
    double largest = 0;
    for (int k = upper; k < end; ++k) {
      entry[k] = times(entry[k], inverse);
      largest = std::max(largest, magnitude(entry[k]) * scale_[index[k]]);
    }
    const bool lost = !(magnitude(pivot) + poison > kCancellation * magnitude(diagonal[i]));
    if (lost || !std::isfinite(magnitude(inverse)) || largest > largest_growth * scale_[i]) {
      fault_ = {row_order_[i], column_order_[i]};
      return false;
    }
    diagonal[i] = inverse;
  }
  return true;
}

template <class T>
template <class X>
void SparseLu<T>::substitute(X* x) const {
  const T* const entry = entries_.data();
  const T* const diagonal = entry + index_.size();
  const int* const index = index_.data();
  const Row* const rows = rows_.data();
  const auto reduced = [&](int i, int first, int last) {
    X sum = x[i];
    for (int k = first; k < last; ++k) sum -= times(entry[k], x[index[k]]);
    return sum;
  };
  int next = 0;
  for (std::size_t run = 0; run < block_ends_.size(); ++run) {
    for (const int end = block_ends_[run]; next < end; ++next) {
      x[next] = times(diagonal[next], reduced(next, rows[next].outside, rows[next].upper));
    }
    for (int i = next - 2, start = block_starts_[run]; i >= start; --i) {
      x[i] = reduced(i, rows[i].upper, rows[i + 1].outside);
    }
  }
}

template <class T>
template <class X>
void SparseLu<T>::substitute_transposed(X* x) const {
  const T* const diagonal = entries_.data() + index_.size();
  const auto spread = [&](int i, int first, int last) {
    const X known = x[i];
    for (int k = first; k < last; ++k) x[index_[k]] -= times(entries_[k], known);
  };
  for (int run = static_cast<int>(block_ends_.size()) - 1; run >= 0; --run) {
    const int begin = run > 0 ? block_ends_[run - 1] : 0, end = block_ends_[run];
    for (int i = block_starts_[run]; i < end; ++i) {
      spread(i, rows_[i].upper, rows_[i + 1].outside);
    }
    for (int i = end - 1; i >= begin; --i) {
      x[i] = times(diagonal[i], x[i]);
      spread(i, rows_[i].outside, rows_[i].upper);
    }
  }
}

template <class T>
void SparseLu<T>::solve_any(T* right_sides, int count, bool transposed) {
  const int n = size();
  const int* const from = (transposed ? column_order_ : row_order_).data();
  const int* const to = (transposed ? row_order_ : column_order_).data();
  if (count == 1) {
    for (int i = 0; i < n; ++i) work_[i] = right_sides[from[i]];
    transposed ? substitute_transposed(work_.data()) : substitute(work_.data());
    for (int i = 0; i < n; ++i) right_sides[to[i]] = work_[i];
    return;
  }
  constexpr bool kReal = std::is_same_v<T, double>;
  const std::ptrdiff_t width = kReal ? count : 2 * count;
  auto* const matrix = reinterpret_cast<double*>(right_sides);
  for_each_panel(static_cast<int>(width), n, panel_, [&](auto* x, int first, int columns) {
    vectorized([&] {
      for (int i = 0; i < n; ++i) x[i].load(matrix + from[i] * width + first, columns);
      transposed ? substitute_transposed(x) : substitute(x);
      for (int i = 0; i < n; ++i) x[i].store(matrix + to[i] * width + first, columns);
    });
  });
}

template <class T>
void SparseLu<T>::solve(std::span<T> right_sides, int count) {
  solve_any(right_sides.data(), count, false);
}

template <class T>
void SparseLu<T>::solve_transposed(std::span<T> right_sides, int count) {
  solve_any(right_sides.data(), count, true);
}

template class SparseLu<double>;
template class SparseLu<std::complex<double>>;

}  // namespace dynopt
