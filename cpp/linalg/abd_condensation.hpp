// Sparse elimination inside elements that are too large for a dense front.
#pragma once

#include "linalg/abd_matrix.hpp"
#include "linalg/sparse_lu.hpp"

namespace dynopt::abd {

/// A stage's defining rows read D v + B w = b, in its dependent variables v and its inputs w. They
/// are replaced by the rows of v + inv(D) B w = inv(D) b for the few v that other rows use; the
/// rest of v is local, and found afterwards. Row i of the stage stands for its variable i.
///
/// Right-hand sides and solutions are row-major, with `count` columns, in the caller's numbering.
class CondensedStage {
 public:
  /// Condenses each stage that is large and not marked in `keep_dense`.
  static std::vector<CondensedStage> condense(LabelledMatrix& matrix,
                                              std::span<const std::uint8_t> keep_dense);

  /// Factors D and writes the new rows' values. False if D is singular.
  bool factor(std::span<double> values, std::vector<double>& work);

  /// Before and after the solve with the condensed matrix.
  void reduce(double* right_sides, int count, std::vector<double>& work);
  void recover(const double* right_sides, double* solutions, int count, std::vector<double>& work);
  void reduce_transposed(double* right_sides, int count, std::vector<double>& work);
  void recover_transposed(const double* right_sides, double* solutions, int count,
                          std::vector<double>& work);

  [[nodiscard]] int stage() const { return stage_; }
  [[nodiscard]] int size() const { return lu_.size(); }
  /// Adds the local variables, and the rows that stand for them, to the masks of a basis.
  void mark_local(std::span<std::uint8_t> rows, std::span<std::uint8_t> columns) const;

 private:
  struct Parts {
    std::vector<int> rows, variables, inputs;
    std::vector<int> block_rows, block_columns, block_sources;  // D
    std::vector<Entry> coupling;                                // B, in local numbers
    std::vector<int> shared, local;                             // places in `variables`
  };

  CondensedStage(int stage, Parts parts);
  static Parts split(const LabelledMatrix& matrix, std::span<const int> rows,
                     std::span<const int> variables, const Groups& row_entries,
                     std::vector<int>& place);
  void replace_rows(LabelledMatrix& matrix);

  int stage_, first_value_ = 0;
  Parts parts_;
  SparseLu<double> lu_;
  std::vector<double> block_values_, coupling_values_;
};

}  // namespace dynopt::abd
