// Products with a sparse matrix whose values are kept elsewhere.
#pragma once

#include <span>
#include <vector>

#include "qp/kernels.hpp"

namespace dynopt::qp {

/// A sparse matrix whose entry k lies at (rows[k], columns[k]) and is values[sources[k]]. Several
/// of them can so share one array of values: some rows of a Jacobian, or its transpose.
class SparseView {
 public:
  /// Throws std::invalid_argument if an index is out of range.
  SparseView(Index height, Index width, std::span<const int> rows, std::span<const int> columns,
             std::span<const int> sources);

  [[nodiscard]] Index height() const { return std::ssize(starts_) - 1; }
  [[nodiscard]] Index width() const { return width_; }
  [[nodiscard]] Index values_needed() const { return values_needed_; }

  /// out = this * dense, where both have `count` columns and are stored by rows.
  void multiply(const double* values, const double* dense, Index count, double* out) const;

 private:
  struct Entry {
    int column, source;
  };
  Index width_, values_needed_ = 0;
  std::vector<int> starts_;
  std::vector<Entry> entries_;
};

}  // namespace dynopt::qp
