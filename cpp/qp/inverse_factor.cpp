#include "qp/inverse_factor.hpp"

#include <algorithm>
#include <cmath>

namespace dynopt::qp {
namespace {

constexpr double kLargestCondition = 1e12;  // of B scaled to a unit diagonal
constexpr double kDamping = 0.2;            // the least share of B's curvature that an update keeps
constexpr Index kBand = 16;                 // rows of the triangle treated as one rectangle

Index tile_start(Index column) { return column / kTileColumns * kTileColumns; }

}  // namespace

InverseFactor::InverseFactor(Index size)
    : size_(size), stride_(padded(size)), values_(stride_ * stride_) {
  for (Index i = 0; i < size_; ++i) writable_row(i)[i] = 1;
}

InverseFactor InverseFactor::extended(std::span<const double> diagonal) const {
  InverseFactor larger(size_ + std::ssize(diagonal));
  for (Index i = 0; i < size_; ++i) std::copy_n(row(i), size_, larger.writable_row(i));
  for (Index i = size_; i < larger.size_; ++i) {
    larger.writable_row(i)[i] = 1 / std::sqrt(diagonal[i - size_]);
  }
  return larger;
}

bool InverseFactor::factor(std::span<const double> matrix, std::span<const double> shift) {
  const auto diagonal = [&](Index i) {
    return matrix[i * size_ + i] + (shift.empty() ? 0 : shift[i]);
  };
  for (Index i = 0; i < size_; ++i) {
    double* target = writable_row(i);
    std::copy_n(&matrix[i * size_ + i], size_ - i, target + i);
    std::fill(target + size_, target + stride_, 0.0);
    target[i] = diagonal(i);
  }
  if (size_ == 0) return true;
  if (!cholesky()) return false;
  invert();
  // The pivots can hide a singular matrix; the diagonal of the inverse cannot.
  for (Index i = 0; i < size_; ++i) {
    if (!(dot(row(i) + i, row(i) + i, size_ - i) * diagonal(i) < kLargestCondition)) return false;
  }
  return true;
}

// Overwrites B with U, where U' U = B, four rows at a time.
bool InverseFactor::cholesky() {
  for (Index first = 0; first < size_; first += kTileRows) {
    const Index start = tile_start(first);
    const double* above = row(0) + first;
    add_tile_products(-1, {row(0) + start, first, stride_ - start, stride_},
                      {{above, above + 1, above + 2, above + 3}, stride_},
                      writable_row(first) + start, stride_);
    for (Index i = first; i < std::min(first + kTileRows, size_); ++i) {
      double* target = writable_row(i);
      for (Index k = first; k < i; ++k) {
        add_scaled(-row(k)[i], row(k) + first, stride_ - first, target + first);
      }
      if (!(target[i] > 0)) return false;
      const double scale = 1 / std::sqrt(target[i]);
      std::fill(target + start, target + i, 0.0);
      for (Index j = i; j < size_; ++j) target[j] *= scale;
    }
  }
  return true;
}

// Overwrites U with its inverse, from the last rows up.
void InverseFactor::invert() {
  std::vector<double> saved(kTileRows * stride_);
  for (Index first = (size_ - 1) / kTileRows * kTileRows; first >= 0; first -= kTileRows) {
    const Index next = first + kTileRows, start = tile_start(next);
    std::copy_n(row(first), saved.size(), saved.data());
    std::fill_n(writable_row(first), saved.size(), 0.0);
    if (next < size_) {
      const double* u = saved.data() + next;
      add_tile_products(-1, {row(next) + start, size_ - next, stride_ - start, stride_},
                        {{u, u + stride_, u + 2 * stride_, u + 3 * stride_}, 1, true, next - start},
                        writable_row(first) + start, stride_);
    }
    const Index end = std::min(next, size_);
    for (Index i = end - 1; i >= first; --i) {
      const double* u = saved.data() + (i - first) * stride_;
      double* target = writable_row(i);
      for (Index k = i + 1; k < end; ++k) {
        add_scaled(-u[k], row(k) + first, stride_ - first, target + first);
      }
      const double scale = 1 / u[i];
      target[i] = scale;
      for (Index j = i + 1; j < size_; ++j) target[j] *= scale;
    }
  }
}

std::vector<double> InverseFactor::solve(std::span<const double> right_side) const {
  std::vector<double> y(size_);
  for (Index i = size_ - 1; i >= 0; --i) {
    y[i] = (right_side[i] - dot(row(i) + i + 1, y.data() + i + 1, size_ - i - 1)) / row(i)[i];
  }
  return y;
}

double InverseFactor::curvature(std::span<const double> step) const {
  const std::vector<double> y = solve(step);
  return dot(y.data(), y.data(), size_);
}

// In the coordinates where B is the identity the pair is s and y, and the update is the product
// form J + step (s / sqrt(s's s'y) - y / s'y)' of Brodlie, Gourlay and Greenstadt (1973).
bool InverseFactor::update(std::span<const double> step, std::span<const double> change,
                           Scaling scaling) {
  std::vector<double> s = solve(step), y(size_);
  transform(change.data(), y.data());
  double ss = dot(s.data(), s.data(), size_), sy = dot(s.data(), y.data(), size_);
  if (!(ss > 0) || !std::isfinite(ss + dot(y.data(), y.data(), size_))) return false;
  const double scale = sy > 0 ? std::clamp(sy / ss, scaling.least, scaling.most) : 1;
  if (scale != 1) {
    const double growth = 1 / std::sqrt(scale);
    for (double& value : values_) value *= growth;
    for (double& value : s) value /= growth;
    for (double& value : y) value *= growth;
    ss *= scale;
  }
  if (sy < kDamping * ss) {
    const double share = (1 - kDamping) * ss / (ss - sy);
    for (Index i = 0; i < size_; ++i) y[i] = share * y[i] + (1 - share) * s[i];
    sy = kDamping * ss;
  }
  const double mean = std::sqrt(ss) * std::sqrt(sy);
  for (Index i = 0; i < size_; ++i) y[i] = s[i] / mean - y[i] / sy;
  add_outer_product(step, y);
  return true;
}

// J += column weights', made triangular again by rotating columns, which leaves J J' unchanged.
void InverseFactor::add_outer_product(std::span<const double> column,
                                      std::vector<double>& weights) {
  const auto rotate_columns = [this](Rotation rotation, Index left, Index rows) {
    for (Index i = 0; i < rows; ++i)
      rotation.apply(writable_row(i)[left + 1], writable_row(i)[left]);
  };
  const Index last = size_ - 1;
  for (Index j = 0; j < last; ++j) {
    rotate_columns(Rotation::eliminate(weights[j + 1], weights[j]), j, j + 2);
  }
  for (Index i = 0; i < size_; ++i) writable_row(i)[last] += column[i] * weights[last];
  for (Index j = last; j > 0; --j) {
    rotate_columns(Rotation::eliminate(writable_row(j)[j], writable_row(j)[j - 1]), j - 1, j);
  }
}

void InverseFactor::add_product(const double* y, double* x) const {
  double products[kBand];
  for (Index first = 0; first < size_; first += kBand) {
    const Index count = std::min(kBand, size_ - first);
    multiply({row(first) + first, count, size_ - first, stride_}, y + first, products);
    for (Index i = 0; i < count; ++i) x[first + i] += products[i];
  }
}

void InverseFactor::transform(const double* a, double* out) const {
  std::fill_n(out, size_, 0.0);
  for (Index first = 0; first < size_; first += kBand) {
    const Index count = std::min(kBand, size_ - first);
    add_combination(1, {row(first) + first, count, size_ - first, stride_}, a + first, out + first);
  }
}

void InverseFactor::transform(const Tile& vectors, double* out) const {
  Tile tile = vectors;
  tile.triangular = true;
  std::fill_n(out, kTileRows * stride_, 0.0);
  add_tile_products(1, {row(0), size_, stride_, stride_}, tile, out, stride_);
}

}  // namespace dynopt::qp
