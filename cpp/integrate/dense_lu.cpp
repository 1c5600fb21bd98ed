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
void DenseLu<Complex>::substitute(Lanes* x_real, Lanes* x_imaginary, int stride) const {
  const int n = size_;
  // Subtracts the entries from `first` up to `last` of row i. The newest unknown comes last, so
  // that the sum need not wait for it.
  const auto reduce = [&](int i, int first, int last, int step) {
    Lanes x = x_real[i * stride], y = Complex ? x_imaginary[i * stride] : Lanes{};
    for (int j = first; j != last; j += step) {
      x.lanes -= real[i * n + j] * x_real[j * stride].lanes;
      if constexpr (Complex) {
        y.lanes -= real[i * n + j] * x_imaginary[j * stride].lanes;
        x.lanes += imaginary[i * n + j] * x_imaginary[j * stride].lanes;
        y.lanes -= imaginary[i * n + j] * x_real[j * stride].lanes;
      }
    }
    return std::pair(x, y);
  };
  for (int i = 0; i < n; ++i) {
    std::swap(x_real[i * stride], x_real[pivots_[i] * stride]);
    if constexpr (Complex) std::swap(x_imaginary[i * stride], x_imaginary[pivots_[i] * stride]);
    const auto [x, y] = reduce(i, 0, i, 1);
    x_real[i * stride] = x;
    if constexpr (Complex) x_imaginary[i * stride] = y;
  }
  for (int i = n - 1; i >= 0; --i) {
    const auto [x, y] = reduce(i, n - 1, i, -1);
    if constexpr (Complex) {
      x_real[i * stride].lanes = x.lanes * real[i * n + i] - y.lanes * imaginary[i * n + i];
      x_imaginary[i * stride].lanes = y.lanes * real[i * n + i] + x.lanes * imaginary[i * n + i];
    } else {
      x_real[i * stride].lanes = x.lanes * real[i * n + i];
    }
  }
}

template <bool Complex>
void DenseLu<Complex>::solve(double* x_real, double* x_imaginary, int width) const {
  vectorized([&] {
    if (width == 1) {
      substitute(reinterpret_cast<One*>(x_real), reinterpret_cast<One*>(x_imaginary), 1);
      return;
    }
    for (int j = 0; j < width; j += 4) {
      substitute(reinterpret_cast<Four*>(x_real + j),
                 reinterpret_cast<Four*>(Complex ? x_imaginary + j : nullptr), width / 4);
    }
  });
}

template class DenseLu<false>;
template class DenseLu<true>;

}  // namespace dynopt::integrate
