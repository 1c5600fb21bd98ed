// The thin QR factorization of the active constraints' normals, updated as they come and go.
#pragma once

#include <memory>

#include "qp/kernels.hpp"

namespace dynopt::qp {

/// The normals are the columns of Q' R, where Q has orthonormal rows and R is upper triangular.
/// Gram-Schmidt with reorthogonalization (Daniel, Gragg, Kaufman and Stewart 1976) makes each
/// change cost O(length * count), which is little when few constraints are active.
class ActiveBasis {
 public:
  explicit ActiveBasis(Index length);

  [[nodiscard]] Index count() const { return count_; }
  [[nodiscard]] Rows q() const { return {q_, count_, length_, length_}; }

  /// Splits `vector` into Q' `coordinates` and a remainder, which overwrites it. Returns the
  /// remainder's squared norm.
  double split(double* vector, double squared_norm, double* coordinates);

  /// Appends the normal that was split into these parts.
  void append(const double* remainder, double squared_norm, const double* coordinates);

  /// Removes a normal. If given, the parts of a split vector are kept up to date.
  void remove(Index position, double* remainder = nullptr, double* coordinates = nullptr);

  /// vector += factor * the normal at `position`
  void add_normal(double factor, Index position, double* vector) const;

  /// Overwrite `vector` with inverse(R) vector, and with inverse(R') vector.
  void solve(double* vector) const;
  void solve_transposed(double* vector) const;

 private:
  /// R is packed by columns.
  [[nodiscard]] double* column(Index j) const { return r_ + j * (j + 1) / 2; }

  Index length_, count_ = 0;
  std::unique_ptr<double[]> storage_;  // left uninitialized: most of it is never touched
  double *q_, *r_, *inverse_diagonal_, *scratch_;
};

}  // namespace dynopt::qp
