// LU factorization of a square almost block diagonal matrix, one dense front for each stage.
#pragma once

#include "linalg/abd_basis.hpp"

namespace dynopt::abd {

/// A row-major matrix of right-hand sides or solutions. Rows past the last read as zero and are
/// not written, which hides those that stretching added.
template <class T>
struct Sides {
  T* data;
  int rows, count;
};

/// A stage's front holds its own rows and those that earlier stages left over. The columns that no
/// later row uses are eliminated, the local ones first, with scaled partial pivoting over all the
/// front's rows, and so across element boundaries (Ascher, Mattheij and Russell 1988, section 7.2).
/// Left-over rows are scaled anew in each stage. That stops the exponential growth which plain
/// partial pivoting shows with parameters or coupled ends (Wright, SIAM J. Sci. Comput. 14, 1993).
class FrontalLu {
 public:
  FrontalLu(const StagedMatrix& matrix, const Basis& basis);

  /// Returns the smallest pivot, relative to its row; zero if the matrix is singular.
  double factor(std::span<const double> values);

  /// These write only the rows of `out` that belong to the basis.
  void solve(Sides<const double> in, Sides<double> out, bool transposed);

 private:
  struct Stage {
    int inherited, height;  // rows: left over from the last stage, and all
    int pivots, width;      // columns: eliminated here, and all
    int first_pivot, first_row, first_open, first_entry;
    std::size_t first_value;
    [[nodiscard]] int stride() const { return static_cast<int>((width + 3U) / 4 * 4); }
  };
  struct Placement {
    int source, offset;
  };
  struct alignas(32) Quad {  // so that no vector straddles a cache line
    double values[4];
  };

  double* front_values() { return reinterpret_cast<double*>(fronts_.data()); }
  [[nodiscard]] const double* front_values() const {
    return reinterpret_cast<const double*>(fronts_.data());
  }
  void add_stage(const StagedMatrix& matrix, const Basis& basis, int index,
                 std::span<const int> last_use, std::vector<int>& open, std::vector<int>& place);
  void assemble(std::size_t index, const double* values);
  double eliminate(const Stage& stage);
  template <class X, class Read, class Write>
  void substitute(X* x, Read read, Write write) const;
  template <class X, class Read, class Write>
  void substitute_transposed(X* x, Read read, Write write) const;

  bool square_ = true;  // false if some stage has more columns to eliminate than rows
  int largest_ = 0;     // the greatest height or width
  std::vector<Stage> stages_;
  std::vector<Placement> placements_;
  std::vector<int> columns_;                // in pivot order
  std::vector<int> open_position_, carry_;  // of each stage's other columns: there, and in the next
  std::vector<int> rows_, order_;           // of each front: its fresh rows, and the pivot order
  std::vector<double> row_factor_;  // the pivot's reciprocal, or the scale of a left-over row
  std::vector<Quad> fronts_;        // L with its diagonal, and the unit triangle U
  std::vector<double> weight_, work_;
};

}  // namespace dynopt::abd
