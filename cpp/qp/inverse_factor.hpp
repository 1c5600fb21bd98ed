// A positive definite matrix B, held as the upper triangular J with J J' = inverse(B).
#pragma once

#include <span>
#include <vector>

#include "qp/kernels.hpp"

namespace dynopt::qp {

class InverseFactor {
 public:
  /// B is the identity.
  explicit InverseFactor(Index size);

  [[nodiscard]] Index size() const { return size_; }
  /// Rows are padded with zeros to this length.
  [[nodiscard]] Index stride() const { return stride_; }
  [[nodiscard]] const double* row(Index i) const { return values_.data() + i * stride_; }

  /// The factor of B with further variables, for which it is the positive `diagonal`.
  [[nodiscard]] InverseFactor extended(std::span<const double> diagonal) const;

  /// Sets B to the upper triangle of `matrix`, mirrored, plus the diagonal `shift` (may be empty).
  /// False, with J undefined, if that is indefinite or singular to working accuracy.
  bool factor(std::span<const double> matrix, std::span<const double> shift = {});

  /// The range of the factor by which an update may first scale B as a whole, to match the
  /// curvature along the step (Oren and Luenberger 1974).
  struct Scaling {
    double least, most;
  };

  /// The BFGS update that makes B step = change, in O(size^2), with Powell's damping where the
  /// change shows too little curvature. False if the pair is unusable and B is unchanged.
  bool update(std::span<const double> step, std::span<const double> change,
              Scaling scaling = {1, 1});

  /// step' B step
  [[nodiscard]] double curvature(std::span<const double> step) const;

  /// x += J y
  void add_product(const double* y, double* x) const;

  /// out = J' a
  void transform(const double* a, double* out) const;

  /// The same for four vectors, into rows of `out` that are `stride()` apart.
  void transform(const Tile& vectors, double* out) const;

 private:
  double* writable_row(Index i) { return values_.data() + i * stride_; }
  bool cholesky();
  void invert();
  [[nodiscard]] std::vector<double> solve(std::span<const double> right_side) const;
  void add_outer_product(std::span<const double> column, std::vector<double>& weights);

  Index size_, stride_;
  std::vector<double> values_;  // square, of the padded size
};

}  // namespace dynopt::qp
