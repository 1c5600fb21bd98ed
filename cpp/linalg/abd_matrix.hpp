// The equality rows of a Jacobian, arranged by stage for the almost block diagonal factorization.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "linalg/structure.hpp"

namespace dynopt::abd {

/// The stage of a row that takes no part.
constexpr int kAbsent = -2;

/// How much a column is wanted in the basis.
enum class Wish : std::uint8_t { kNone, kPreferred, kRequired };

struct Entry {
  int row, column;
  int source;  // the place of its value
};

/// A pattern with labels. Condensing and stretching rewrite it, and may add rows, columns and
/// values after the caller's own.
struct LabelledMatrix {
  /// Keeps the rows marked in `equality`. Throws std::invalid_argument if sizes or indices are off.
  LabelledMatrix(const NlpStructure& structure, std::span<const std::uint8_t> equality);

  [[nodiscard]] int rows() const { return static_cast<int>(row_stage.size()); }
  [[nodiscard]] int columns() const { return static_cast<int>(column_stage.size()); }

  int stages = 1, values;
  std::vector<Entry> entries;
  std::vector<int> row_stage, column_stage;
  std::vector<std::uint8_t> defining;
  std::vector<Wish> wish;
};

/// The numbers 0, 1, ... grouped by a key; those with a negative key are left out.
class Groups {
 public:
  Groups() = default;
  Groups(std::span<const int> keys, int count);
  std::span<const int> operator[](int key) const {
    return {members_.data() + start_[key], members_.data() + start_[key + 1]};
  }

 private:
  std::vector<int> start_, members_;
};

/// The entries of a dense front. Throws std::length_error if poor labels make it absurdly large.
std::size_t dense_size(std::size_t height, std::size_t width);

/// The entries of each row, or only of those that are not defining.
Groups entries_by_row(const LabelledMatrix& matrix, bool with_defining = true);

/// A matrix whose rows all have a stage, ready for a sweep from the first stage to the last.
struct StagedMatrix : LabelledMatrix {
  explicit StagedMatrix(LabelledMatrix matrix);

  Groups stage_rows, row_entries;
  std::vector<int> last_use;  // for each column, the last stage with a row that uses it, or -1
};

/// Cuts each row that spans many stages, such as an integral, into a chain of short rows linked by
/// partial sums, which act as one more state (Grcar, Matrix stretching for linear equations,
/// SAND90-8723). Also gives the other border rows a stage.
class Stretching {
 public:
  explicit Stretching(LabelledMatrix& matrix);

  /// Sets the coefficients of the partial sums, so that these are as large as the variables.
  void fill(std::span<double> values) const;

  /// The caller's row that `row` is a piece of.
  [[nodiscard]] int origin(int row) const {
    return row < first_piece_ ? row : origins_[row - first_piece_];
  }

 private:
  void stretch(LabelledMatrix& matrix, int row, std::span<const int> entries,
               std::span<const int> entry_stages, std::span<const int> stages);

  int first_piece_, first_value_;
  std::vector<int> origins_;
  std::vector<std::vector<int>> sources_;  // for each stretched row
};

}  // namespace dynopt::abd
