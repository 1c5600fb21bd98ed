// The matrix F_y + shift F_y' of an implicit step, factored densely or sparsely.
#pragma once

#include <complex>
#include <optional>

#include "integrate/dense_lu.hpp"
#include "integrate/workspace.hpp"
#include "linalg/sparse_lu.hpp"

namespace dynopt::integrate {

template <bool Complex>
class IterationMatrix {
 public:
  using Scalar = std::conditional_t<Complex, std::complex<double>, double>;

  explicit IterationMatrix(Workspace& workspace);

  /// The state's weights say how large each unknown is. If the matrix is singular, blames a
  /// variable and returns false.
  bool factor(const double* jacobian, Scalar shift);

  /// Solves in place for a block of right-hand sides.
  void solve(double* real, double* imaginary, int width);

  /// Tells the workspace how far rounding in the equations moves the variables.
  void estimate_noise(const double* jacobian, double shift, double* scratch)
    requires(!Complex)
  {
    work_.set_state_noise(jacobian, shift, scratch);
    if (!work_.has_algebraics) return;
    solve(scratch, nullptr, 1);
    work_.set_algebraic_noise(scratch);
  }

  /// Forgets the sparse pivot order, so that a result does not depend on earlier tasks.
  void reset() {
    if (sparse_) sparse_->reset();
  }

 private:
  int factor_dense(DenseLu<Complex>& lu, const double* jacobian, Scalar shift);
  int factor_sparse(SparseLu<Scalar>& lu, const double* jacobian, Scalar shift);

  struct Entry {
    int source, row, column;
    bool of_slope;
  };

  Workspace& work_;
  std::vector<Entry> entries_;
  std::optional<DenseLu<Complex>> dense_;
  std::optional<SparseLu<Scalar>> sparse_;
  std::vector<Scalar> values_, interleaved_;
};

}  // namespace dynopt::integrate
