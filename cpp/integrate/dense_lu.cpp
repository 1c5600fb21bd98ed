#include "integrate/dense_lu.hpp"

#include <algorithm>
#include <cmath>

#include "base/simd.hpp"
#include "integrate/independent.hpp"

namespace dynopt::integrate {
namespace {

/// Four right-hand sides. The wrapper keeps Vec4's alignment, which a template argument would drop.
struct Four {
  Vec4 lanes;
};
struct One {
  double lanes;
};

}  // namespace

template <bool Complex>
DenseLu<Complex>::DenseLu(int size)
    : real(size * size),
      imaginary(Complex ? size * size : 0),
      row_scales(size),
      size_(size),
      pivots_(size) {}

template <bool Complex>
int DenseLu<Complex>::factor() {
  return vectorized([this] { return eliminate(); });
}

// The diagonal is left inverted, so that solves do not divide.
template <bool Complex>
int DenseLu<Complex>::eliminate() {
  const int n = size_;
  double* __restrict a = real.data();
  double* __restrict b = imaginary.data();
  for (int k = 0; k < n; ++k) {
    double best = -1, largest = 0;
    for (int i = k; i < n; ++i) {
      const double magnitude = std::abs(a[i * n + k]) + (Complex ? std::abs(b[i * n + k]) : 0.0);
      if (magnitude > 0 && magnitude * row_scales[i] > best) {
        best = magnitude * row_scales[i];
        largest = magnitude;
        pivots_[k] = i;
      }
    }
    if (largest == 0 || !std::isfinite(1 / largest)) return k;
    row_scales[pivots_[k]] = row_scales[k];
    const int top = k * n, pivot = pivots_[k] * n;
    if (pivot != top) std::swap_ranges(a + top, a + top + n, a + pivot);
    if constexpr (Complex) {
      if (pivot != top) std::swap_ranges(b + top, b + top + n, b + pivot);
      const double shrink = 1 / largest, x = a[top + k] * shrink, y = b[top + k] * shrink;
      const double factor = shrink / (x * x + y * y);
      a[top + k] = x * factor;
      b[top + k] = -y * factor;
    } else {
      a[top + k] = 1 / a[top + k];
    }
    for (int row = top + n; row < n * n; row += n) {
      if constexpr (Complex) {
        if (a[row + k] == 0 && b[row + k] == 0) continue;
        const double x = a[row + k] * a[top + k] - b[row + k] * b[top + k];
        const double y = a[row + k] * b[top + k] + b[row + k] * a[top + k];
        a[row + k] = x;
        b[row + k] = y;
        DYNOPT_INDEPENDENT
        for (int j = k + 1; j < n; ++j) {
          a[row + j] -= x * a[top + j] - y * b[top + j];
          b[row + j] -= x * b[top + j] + y * a[top + j];
        }
      } else if (a[row + k] != 0) {
        const double x = a[row + k] *= a[top + k];
        DYNOPT_INDEPENDENT
        for (int j = k + 1; j < n; ++j) a[row + j] -= x * a[top + j];
      }
    }
  }
  return -1;
}

template <bool Complex>
template <class Lanes>
void DenseLu<Complex>::substitute(double* x_real, double* x_imaginary, int width) const {
  const int n = size_;
  const auto row = [width](double* x, int i) -> Lanes& {
    return *reinterpret_cast<Lanes*>(x + i * width);
  };
  // Subtracts the entries from `first` up to `last` of row i. The newest unknown comes last, so
  // that the sum need not wait for it.
  const auto reduce = [&](int i, int first, int last, int step) {
    Lanes x = row(x_real, i), y = Complex ? row(x_imaginary, i) : Lanes{};
    for (int j = first; j != last; j += step) {
      x.lanes -= real[i * n + j] * row(x_real, j).lanes;
      if constexpr (Complex) {
        y.lanes -= real[i * n + j] * row(x_imaginary, j).lanes;
        x.lanes += imaginary[i * n + j] * row(x_imaginary, j).lanes;
        y.lanes -= imaginary[i * n + j] * row(x_real, j).lanes;
      }
    }
    return std::pair(x, y);
  };
  for (int i = 0; i < n; ++i) {
    std::swap(row(x_real, i), row(x_real, pivots_[i]));
    if constexpr (Complex) std::swap(row(x_imaginary, i), row(x_imaginary, pivots_[i]));
    const auto [x, y] = reduce(i, 0, i, 1);
    row(x_real, i) = x;
    if constexpr (Complex) row(x_imaginary, i) = y;
  }
  for (int i = n - 1; i >= 0; --i) {
    const auto [x, y] = reduce(i, n - 1, i, -1);
    if constexpr (Complex) {
      row(x_real, i).lanes = x.lanes * real[i * n + i] - y.lanes * imaginary[i * n + i];
      row(x_imaginary, i).lanes = y.lanes * real[i * n + i] + x.lanes * imaginary[i * n + i];
    } else {
      row(x_real, i).lanes = x.lanes * real[i * n + i];
    }
  }
}

template <bool Complex>
void DenseLu<Complex>::solve(double* x_real, double* x_imaginary, int width) const {
  vectorized([&] {
    if (width == 1) return substitute<One>(x_real, x_imaginary, 1);
    const auto imaginary_from = [&](int j) { return Complex ? x_imaginary + j : nullptr; };
    int j = 0;
    for (; j + 4 <= width; j += 4) substitute<Four>(x_real + j, imaginary_from(j), width);
    for (; j < width; ++j) substitute<One>(x_real + j, imaginary_from(j), width);
  });
}

template class DenseLu<false>;
template class DenseLu<true>;

}  // namespace dynopt::integrate
