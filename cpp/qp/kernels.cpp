#include "qp/kernels.hpp"

#include <algorithm>
#include <cmath>

#include "base/simd.hpp"

namespace dynopt::qp {
namespace {

template <class Term>
double sum_terms(const double* a, const double* b, Index length, Term term) {
  Vec4 sums[4] = {};
  Index j = 0;
  for (; j + 16 <= length; j += 16) {
    for (Index k = 0; k < 4; ++k) sums[k] += term(load4(a + j + 4 * k), load4(b + j + 4 * k));
  }
  for (; j + 4 <= length; j += 4) sums[0] += term(load4(a + j), load4(b + j));
  double sum = sum4((sums[0] + sums[1]) + (sums[2] + sums[3]));
  for (; j < length; ++j) sum += term(a[j], b[j]);
  return sum;
}

constexpr auto kProduct = [](auto a, auto b) { return a * b; };

void add_row(double factor, const double* row, Index length, double* out) {
  Index j = 0;
  for (; j + 4 <= length; j += 4) store4(out + j, load4(out + j) + factor * load4(row + j));
  for (; j < length; ++j) out[j] += factor * row[j];
}

template <int Count>
void multiply_block(const double* rows, Index stride, Index length, const double* x, double* out) {
  Vec4 sums[Count] = {};
  Index j = 0;
  for (; j + 4 <= length; j += 4) {
    const Vec4 value = load4(x + j);
    for (int i = 0; i < Count; ++i) sums[i] += load4(rows + i * stride + j) * value;
  }
  for (int i = 0; i < Count; ++i) out[i] = sum4(sums[i]);
  for (; j < length; ++j) {
    for (int i = 0; i < Count; ++i) out[i] += rows[i * stride + j] * x[j];
  }
}

}  // namespace

double dot(const double* a, const double* b, Index length) {
  return vectorized([=] { return sum_terms(a, b, length, kProduct); });
}

double absolute_dot(const double* a, const double* b, Index length) {
  return vectorized([=] {
    return sum_terms(a, b, length, [](auto p, auto q) { return p * q < 0 ? -(p * q) : p * q; });
  });
}

void add_scaled(double factor, const double* row, Index length, double* out) {
  vectorized([=] { add_row(factor, row, length, out); });
}

void multiply(Rows rows, const double* x, double* out) {
  vectorized([=] {
    Index i = 0;
    for (; i + 8 <= rows.count; i += 8) {
      multiply_block<8>(rows[i], rows.stride, rows.length, x, out + i);
    }
    for (; i < rows.count; ++i) out[i] = sum_terms(rows[i], x, rows.length, kProduct);
  });
}

void add_combination(double factor, Rows rows, const double* weights, double* out) {
  vectorized([=] {
    const Index length = rows.length;
    Index i = 0;
    for (; i + 4 <= rows.count; i += 4) {
      const double *a = rows[i], *b = rows[i + 1], *c = rows[i + 2], *d = rows[i + 3];
      const Vec4 w = factor * load4(weights + i);
      Index j = 0;
      for (; j + 4 <= length; j += 4) {
        store4(out + j, load4(out + j) + w[0] * load4(a + j) + w[1] * load4(b + j) +
                            w[2] * load4(c + j) + w[3] * load4(d + j));
      }
      for (; j < length; ++j) out[j] += w[0] * a[j] + w[1] * b[j] + w[2] * c[j] + w[3] * d[j];
    }
    for (; i < rows.count; ++i) add_row(factor * weights[i], rows[i], length, out);
  });
}

void add_tile_products(double factor, Rows rows, const Tile& tile, double* out, Index out_stride) {
  vectorized([=] {
    for (Index j = 0; j < rows.length; j += kTileColumns) {
      const Index count =
          tile.triangular ? std::min(rows.count, j + kTileColumns - tile.offset) : rows.count;
      Vec4 left[kTileRows] = {}, right[kTileRows] = {};
      for (Index k = 0; k < count; ++k) {
        const Vec4 first = load4(rows[k] + j), second = load4(rows[k] + j + 4);
        for (Index i = 0; i < kTileRows; ++i) {
          const double weight = tile.weights[i][k * tile.weight_step];
          left[i] += weight * first;
          right[i] += weight * second;
        }
      }
      for (Index i = 0; i < kTileRows; ++i) {
        double* target = out + i * out_stride + j;
        store4(target, load4(target) + factor * left[i]);
        store4(target + 4, load4(target + 4) + factor * right[i]);
      }
    }
  });
}

Rotation Rotation::eliminate(double& kept, double& vanishing) {
  double radius = std::sqrt(kept * kept + vanishing * vanishing);
  if (radius < 1e-150 || radius > 1e150) radius = std::hypot(kept, vanishing);
  if (radius == 0) return {};
  const Rotation rotation{kept / radius, vanishing / radius};
  kept = radius;
  vanishing = 0;
  return rotation;
}

void Rotation::apply(double* a, double* b, Index length) const {
  vectorized([=, rotation = *this] {
    for (Index j = 0; j < length; ++j) rotation.apply(a[j], b[j]);
  });
}

}  // namespace dynopt::qp
