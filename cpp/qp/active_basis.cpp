#include "qp/active_basis.hpp"

#include <algorithm>
#include <cmath>

#include "base/simd.hpp"

namespace dynopt::qp {
namespace {

// A projection that leaves less than this share of the squared norm is repeated.
constexpr double kCancellation = 0.1;

}  // namespace

ActiveBasis::ActiveBasis(Index length)
    : length_(length),
      storage_(std::make_unique_for_overwrite<double[]>(length * (3 * length + 5) / 2)),
      q_(storage_.get()),
      r_(q_ + length * length),
      inverse_diagonal_(column(length)),
      scratch_(inverse_diagonal_ + length) {}

double ActiveBasis::split(double* vector, double squared_norm, double* coordinates) {
  multiply(q(), vector, coordinates);
  add_combination(-1, q(), coordinates, vector);
  const double left = dot(vector, vector, length_);
  if (left >= kCancellation * squared_norm) return left;
  multiply(q(), vector, scratch_);
  add_combination(-1, q(), scratch_, vector);
  add_scaled(1, scratch_, count_, coordinates);
  return dot(vector, vector, length_);
}

void ActiveBasis::append(const double* remainder, double squared_norm, const double* coordinates) {
  const double norm = std::sqrt(squared_norm), inverse = 1 / norm;
  double* row = q_ + count_ * length_;
  for (Index j = 0; j < length_; ++j) row[j] = inverse * remainder[j];
  std::copy_n(coordinates, count_, column(count_));
  column(count_)[count_] = norm;
  inverse_diagonal_[count_++] = inverse;
}

void ActiveBasis::remove(Index position, double* remainder, double* coordinates) {
  // Each later column moves one place left, and a rotation clears what then lies below the
  // diagonal.
  --count_;
  for (Index j = position; j < count_; ++j) {
    double* moved = column(j + 1);
    const Rotation rotation = Rotation::eliminate(moved[j], moved[j + 1]);
    std::copy_n(moved, j + 1, column(j));
    inverse_diagonal_[j] = 1 / moved[j];
    for (Index k = j + 2; k <= count_; ++k) rotation.apply(column(k)[j], column(k)[j + 1]);
    rotation.apply(q_ + j * length_, q_ + (j + 1) * length_, length_);
    if (coordinates != nullptr) rotation.apply(coordinates[j], coordinates[j + 1]);
  }
  if (coordinates != nullptr) add_scaled(coordinates[count_], q()[count_], length_, remainder);
}

void ActiveBasis::add_normal(double factor, Index position, double* vector) const {
  add_combination(factor, {q_, position + 1, length_, length_}, column(position), vector);
}

void ActiveBasis::solve(double* vector) const {
  vectorized([=, this] {
    for (Index j = count_ - 1; j >= 0; --j) {
      const double value = vector[j] *= inverse_diagonal_[j];
      const double* above = column(j);
      Index i = 0;
      for (; i + 4 <= j; i += 4) store4(vector + i, load4(vector + i) - value * load4(above + i));
      for (; i < j; ++i) vector[i] -= value * above[i];
    }
  });
}

void ActiveBasis::solve_transposed(double* vector) const {
  for (Index j = 0; j < count_; ++j) {
    vector[j] = (vector[j] - dot(column(j), vector, j)) * inverse_diagonal_[j];
  }
}

}  // namespace dynopt::qp
