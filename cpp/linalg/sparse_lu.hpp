// Sparse LU factorization for matrices whose values change often and whose pattern does not.
#pragma once

#include <complex>
#include <span>
#include <vector>

#include "linalg/sparse_pattern.hpp"

namespace dynopt {

struct Pivot;

/// Factors the diagonal blocks of the block-triangular form, with Markowitz threshold pivoting.
/// T is double or std::complex<double>. A copy shares nothing, so give each thread its own.
template <class T>
class SparseLu {
 public:
  /// The pattern of a square matrix, as triplets in any order; repeated entries add up.
  SparseLu(int size, std::span<const int> rows, std::span<const int> columns);

  /// Takes one value for each triplet. Keeps the last pivot order, with no allocation, unless a
  /// pivot has become too small. False if the matrix is singular or not finite: see fault().
  [[nodiscard]] bool factor(std::span<const T> values);

  /// Overwrites `right_sides`, a row-major size x count matrix, with the solutions. The first
  /// call with several right-hand sides allocates a workspace.
  void solve(std::span<T> right_sides, int count = 1);

  /// The same with the transpose, which is not conjugated.
  void solve_transposed(std::span<T> right_sides, int count = 1);

  /// Forgets the pivot order, so that a new run repeats exactly.
  void reset() { row_order_.clear(); }

  /// After a failed factor(): a row that depends on others and a column left undetermined, or
  /// the place of a value that is not finite.
  [[nodiscard]] Fault fault() const { return fault_; }

  [[nodiscard]] bool factored() const { return fault_.row < 0 && std::ssize(row_order_) == size(); }
  [[nodiscard]] int size() const { return pattern_.rows(); }
  /// The entries of the factors, which is the number of multiplications in one solve.
  [[nodiscard]] int nonzeros() const { return static_cast<int>(index_.size()) + size(); }
  /// How often pivots were chosen afresh.
  [[nodiscard]] int pivot_searches() const { return pivot_searches_; }

 private:
  /// Row i of the factors: entries in earlier blocks, then of L, then of the unit triangle U.
  struct Row {
    int outside, lower, upper;
  };

  bool choose_pivots(std::span<const T> values);
  void lay_out(const std::vector<Pivot>& pivots);
  bool refactor(std::span<const T> values, double largest_growth);
  template <class X>
  void substitute(X* x) const;
  template <class X>
  void substitute_transposed(X* x) const;
  void solve_any(T* right_sides, int count, bool transposed);

  SparsePattern pattern_;
  BlockTriangularForm form_;
  Fault fault_;
  int pivot_searches_ = 0;

  std::vector<int> row_order_, column_order_;
  std::vector<int> block_ends_;    // runs of blocks; only the last block of a run has entries in U
  std::vector<int> block_starts_;  // where that last block starts
  std::vector<Row> rows_;
  std::vector<int> index_;        // the column of each entry, in pivot order
  std::vector<int> destination_;  // for each triplet, its entry; diagonals follow the others
  std::vector<double> column_scale_, scale_;  // by column, and in pivot order
  std::vector<T> entries_, work_;             // the diagonal is kept as its reciprocal
  std::vector<double> panel_;
};

extern template class SparseLu<double>;
extern template class SparseLu<std::complex<double>>;

}  // namespace dynopt
