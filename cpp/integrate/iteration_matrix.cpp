#include "integrate/iteration_matrix.hpp"

#include <algorithm>

namespace dynopt::integrate {
namespace {

constexpr int kLargestAlwaysDense = 16;
constexpr double kDenseShare = 0.25;  // of entries that are not zero

}  // namespace

template <bool Complex>
IterationMatrix<Complex>::IterationMatrix(Workspace& workspace) : work_(workspace) {
  const Pattern& pattern = workspace.description.jacobian;
  const int size = workspace.size;
  for (int row = 0; row < size; ++row) {
    for (int k = pattern.starts[row]; k < pattern.starts[row + 1]; ++k) {
      const int column = pattern.columns[k];
      if (column < 2 * size) entries_.push_back({k, row, column % size, column >= size});
    }
  }
  if (size <= kLargestAlwaysDense ||
      static_cast<double>(entries_.size()) > kDenseShare * size * size) {
    dense_.emplace(size);
    return;
  }
  std::vector<int> rows, columns;
  for (const Entry& entry : entries_) {
    rows.push_back(entry.row);
    columns.push_back(entry.column);
  }
  sparse_.emplace(size, rows, columns);
  values_.resize(entries_.size());
  if (Complex) interleaved_.resize(std::max(size, workspace.blocks[kSensitivity].length));
}

template <bool Complex>
int IterationMatrix<Complex>::factor_dense(DenseLu<Complex>& lu, const double* jacobian,
                                           Scalar shift) {
  const double* weights = work_.blocks[kState].weights.data();
  std::ranges::fill(lu.real, 0.0);
  std::ranges::fill(lu.imaginary, 0.0);
  std::ranges::fill(lu.row_scales, 0.0);
  for (const Entry& entry : entries_) {
    const int place = entry.row * work_.size + entry.column;
    const double value = jacobian[entry.source] * (entry.of_slope ? std::real(shift) : 1.0);
    lu.real[place] += value;
    if (Complex && entry.of_slope) lu.imaginary[place] = jacobian[entry.source] * std::imag(shift);
    lu.row_scales[entry.row] += std::abs(value) / weights[entry.column];
  }
  for (double& scale : lu.row_scales) scale = 1 / scale;
  return lu.factor();
}

template <bool Complex>
int IterationMatrix<Complex>::factor_sparse(SparseLu<Scalar>& lu, const double* jacobian,
                                            Scalar shift) {
  for (std::size_t k = 0; k < entries_.size(); ++k) {
    const double value = jacobian[entries_[k].source];
    values_[k] = entries_[k].of_slope ? value * shift : Scalar(value);
  }
  return lu.factor(values_) ? -1 : std::max(lu.fault().column, 0);
}

template <bool Complex>
bool IterationMatrix<Complex>::factor(const double* jacobian, Scalar shift) {
  ++work_.outcome.counts.factorizations;
  int undetermined = -1;
  if (dense_) undetermined = factor_dense(*dense_, jacobian, shift);
  if (sparse_) undetermined = factor_sparse(*sparse_, jacobian, shift);
  return undetermined < 0 || work_.blame(Status::kSingular, undetermined);
}

template <bool Complex>
void IterationMatrix<Complex>::solve(double* real, double* imaginary, int width) {
  if (dense_) dense_->solve(real, imaginary, width);
  if (!sparse_) return;
  const std::size_t length = static_cast<std::size_t>(work_.size) * width;
  if constexpr (Complex) {
    for (std::size_t i = 0; i < length; ++i) interleaved_[i] = {real[i], imaginary[i]};
    sparse_->solve({interleaved_.data(), length}, width);
    for (std::size_t i = 0; i < length; ++i) {
      real[i] = interleaved_[i].real();
      imaginary[i] = interleaved_[i].imag();
    }
  } else {
    sparse_->solve({real, length}, width);
  }
}

template class IterationMatrix<false>;
template class IterationMatrix<true>;

}  // namespace dynopt::integrate
