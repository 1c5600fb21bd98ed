#include "shooting/sparse_product.hpp"

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <utility>

#include "base/simd.hpp"
#include "shooting/matrix.hpp"

namespace dynopt::shooting {
namespace {

constexpr int kMostFill = 5;  // a dense loop is about this much quicker for each entry

}  // namespace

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

SparseProduct::SparseProduct(Triplets left, Triplets right, bool lower)
    : left_(left, 0), right_(right, left_.width), lower_(lower), sums_(right_.width, 0.0) {
  std::vector<int> seen_in(right_.width, -1);
  for (int row = 0; row + 1 < std::ssize(left_.starts); ++row) {
    for (int a = left_.starts[row]; a < left_.starts[row + 1]; ++a) {
      const int through = left_.columns[a];
      for (int b = right_.starts[through]; b < right_.starts[through + 1]; ++b) {
        const int column = right_.columns[b];
        if (lower && column > row) break;
        if (std::exchange(seen_in[column], row) != row) columns.push_back(column);
      }
    }
    rows.resize(columns.size(), row);
  }
  spread_rows();
}

void SparseProduct::spread_rows() {
  std::size_t size = 0;
  for (int row = 0; row + 1 < std::ssize(right_.starts); ++row) {
    const int first = right_.starts[row], count = right_.starts[row + 1] - first;
    const int span = count > 0 ? right_.columns[first + count - 1] - right_.columns[first] + 1 : 0;
    dense_spans_.push_back(count > 2 && span <= kMostFill * count ? span : 0);
    for (int k = 0; k < count; ++k) {
      const int offset = right_.columns[first + k] - right_.columns[first];
      places_.push_back(size + (dense_spans_.back() > 0 ? offset : k));
    }
    size += dense_spans_.back() > 0 ? span : count;
  }
  spread_.resize(size);
}

/// Adds a multiple of a right row, short of the column `limit`, to the sums.
inline void SparseProduct::add_row(double factor, int row, int limit) {
  const int first = right_.starts[row], last = right_.starts[row + 1];
  if (factor == 0 || first == last) return;
  const double* values = &spread_[places_[first]];
  if (const int column = right_.columns[first]; dense_spans_[row] > 0) {
    add_scaled(&sums_[column], factor, values, std::min(dense_spans_[row], limit - column));
    return;
  }
  for (int b = first; b < last && right_.columns[b] < limit; ++b) {
    sums_[right_.columns[b]] += factor * values[b - first];
  }
}

void SparseProduct::multiply(std::span<const double> left, std::span<const double> right,
                             std::span<double> out) {
  std::ranges::fill(spread_, 0.0);
  std::ranges::fill(sums_,
                    0.0);  // a factor that was not finite leaves its mark outside the pattern
  for (std::size_t b = 0; b < places_.size(); ++b) spread_[places_[b]] += right[right_.sources[b]];
  vectorized([&] {
    for (std::size_t entry = 0; entry < rows.size();) {
      const int row = rows[entry];
      for (int a = left_.starts[row]; a < left_.starts[row + 1]; ++a) {
        add_row(left[left_.sources[a]], left_.columns[a], lower_ ? row + 1 : right_.width);
      }
      for (; entry < rows.size() && rows[entry] == row; ++entry) {
        out[entry] = std::exchange(sums_[columns[entry]], 0.0);
      }
    }
  });
}

}  // namespace dynopt::shooting
