// LU factorization of the small real and complex matrices of implicit steps.
#pragma once

#include <vector>

namespace dynopt::integrate {

/// A matrix stored by rows, with its imaginary part (if `Complex`) apart from its real part.
template <bool Complex>
class DenseLu {
 public:
  explicit DenseLu(int size);

  /// Factors `real` and `imaginary` in place by partial pivoting. Returns -1, or the column that
  /// has no pivot.
  int factor();

  /// Solves in place for `width` right-hand sides, stored row by row.
  void solve(double* x_real, double* x_imaginary, int width) const;

  std::vector<double> real, imaginary;
  std::vector<double> row_scales;  // make rows comparable in the choice of pivots

 private:
  template <class Lanes>
  void substitute(double* x_real, double* x_imaginary, int width) const;
  int eliminate();

  int size_;
  std::vector<int> pivots_;
};

}  // namespace dynopt::integrate
