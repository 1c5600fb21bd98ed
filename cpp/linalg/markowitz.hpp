// The choice of pivots for a sparse LU factorization.
#pragma once

#include <vector>

#include "linalg/sparse_pattern.hpp"

namespace dynopt {

template <class T>
struct SparseEntry {
  int column;
  T value;
};

struct Pivot {
  int row, column;
  std::vector<int> lower, upper;  // the row's columns that were eliminated before it, and after
};

/// Eliminates a square, scaled matrix, taking the pivot of least fill among those that are at
/// least `threshold` times the largest entry of their row (Markowitz's rule; Duff, Erisman and
/// Reid, Direct Methods for Sparse Matrices, chapter 7). Sets `fault` if the matrix is singular.
template <class T>
std::vector<Pivot> markowitz_pivots(std::vector<std::vector<SparseEntry<T>>> rows, double threshold,
                                    Fault& fault);

}  // namespace dynopt
