#include "shooting/sparse_product.hpp"

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <utility>

namespace dynopt::shooting {

SparseProduct::ByRows::ByRows(Triplets triplets, int least_rows) : sources(triplets.rows.size()) {
  const auto negative = [](int index) { return index < 0; };
  if (triplets.columns.size() != sources.size() || std::ranges::any_of(triplets.rows, negative) ||
      std::ranges::any_of(triplets.columns, negative)) {
    throw std::invalid_argument("not a sparsity pattern");
  }
  for (const int row : triplets.rows) least_rows = std::max(least_rows, row + 1);
  starts.assign(least_rows + 1, 0);
  for (const int row : triplets.rows) ++starts[row + 1];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  std::vector<int> next = starts;
  for (int k = 0; const int row : triplets.rows) sources[next[row]++] = k++;
  for (int row = 0; row < least_rows; ++row) {
    std::sort(sources.begin() + starts[row], sources.begin() + starts[row + 1], [&](int a, int b) {
      return std::pair(triplets.columns[a], a) < std::pair(triplets.columns[b], b);
    });
  }
  for (const int source : sources) {
    columns.push_back(triplets.columns[source]);
    width = std::max(width, columns.back() + 1);
  }
}

/// Calls `visit(left entry, first, last)` for each run of right entries that adds to a row.
template <class Visit>
void SparseProduct::visit_row(int row, Visit visit) const {
  const auto all = right_.columns.begin();
  for (int a = left_.starts[row]; a < left_.starts[row + 1]; ++a) {
    const int first = right_.starts[left_.columns[a]];
    int last = right_.starts[left_.columns[a] + 1];
    if (lower_) last = static_cast<int>(std::upper_bound(all + first, all + last, row) - all);
    visit(a, first, last);
  }
}

SparseProduct::SparseProduct(Triplets left, Triplets right, bool lower)
    : left_(left, 0), right_(right, left_.width), lower_(lower) {
  std::vector<int> seen_in(right_.width, -1);
  for (int row = 0; row + 1 < std::ssize(left_.starts); ++row) {
    visit_row(row, [&](int /*entry*/, int first, int last) {
      for (int b = first; b < last; ++b) {
        const int column = right_.columns[b];
        if (std::exchange(seen_in[column], row) != row) columns.push_back(column);
      }
    });
    rows.resize(columns.size(), row);
  }
}

void SparseProduct::multiply(std::span<const double> left, std::span<const double> right,
                             std::span<double> out) const {
  std::vector<double> sums(right_.width, 0.0), sorted(right_entries());
  std::ranges::transform(right_.sources, sorted.begin(), [&](int source) { return right[source]; });
  for (std::size_t entry = 0; entry < rows.size();) {
    const int row = rows[entry];
    visit_row(row, [&](int a, int first, int last) {
      const double factor = left[left_.sources[a]];
      if (factor == 0) return;
      for (int b = first; b < last; ++b) sums[right_.columns[b]] += factor * sorted[b];
    });
    for (; entry < rows.size() && rows[entry] == row; ++entry) {
      out[entry] = std::exchange(sums[columns[entry]], 0.0);
    }
  }
}

}  // namespace dynopt::shooting
