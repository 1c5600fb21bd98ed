// Sparsity patterns by rows, and their block-triangular form.
#pragma once

#include <span>
#include <vector>

namespace dynopt {

/// Compressed rows with ascending columns and no repeats.
struct SparsePattern {
  /// From triplets in any order. Throws std::invalid_argument for an index out of range.
  SparsePattern(int row_count, int column_count, std::span<const int> entry_rows,
                std::span<const int> entry_columns);

  [[nodiscard]] int rows() const { return static_cast<int>(start.size()) - 1; }

  /// y = A x, where `values` follows `column`.
  void multiply(std::span<const double> values, std::span<const double> x,
                std::span<double> y) const;

  std::vector<int> start, column;
  std::vector<int> slot;  // for each triplet, its place in `column`
};

/// A row and a column that make a matrix singular.
struct Fault {
  int row = -1, column = -1;
};

/// Diagonal blocks, numbered so that a row uses no column of a later block.
struct BlockTriangularForm {
  explicit BlockTriangularForm(const SparsePattern& square);

  std::vector<int> row_block, column_block;
  Fault fault;  // set, and the blocks empty, if the matrix is singular whatever its values
};

}  // namespace dynopt
