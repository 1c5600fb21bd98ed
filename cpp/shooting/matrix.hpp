// A small dense matrix that keeps its storage when it changes shape.
#pragma once

#include <vector>

namespace dynopt::shooting {

/// Row-major.
struct Matrix {
  /// Takes that shape, with all entries zero.
  void reset(int row_count, int column_count) {
    rows = row_count;
    columns = column_count;
    values.assign(static_cast<std::size_t>(rows) * columns, 0.0);
  }
  double* row(int i) { return values.data() + static_cast<std::size_t>(i) * columns; }
  const double* row(int i) const { return values.data() + static_cast<std::size_t>(i) * columns; }

  int rows = 0, columns = 0;
  std::vector<double> values;
};

/// to += factor * from, which must not overlap it.
inline void add_scaled(double* __restrict to, double factor, const double* __restrict from,
                       int length) {
  if (factor == 0) return;
  for (int j = 0; j < length; ++j) to[j] += factor * from[j];
}

/// out += a b, using as many leading columns of `a` as `b` has rows.
void add_product(const Matrix& a, const Matrix& b, Matrix& out);

}  // namespace dynopt::shooting
