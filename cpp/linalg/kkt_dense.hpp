// Kernels on dense rows that are padded to whole vectors. Call them inside `vectorized`.
#pragma once

#include <cstddef>
#include <vector>

#include "base/simd.hpp"

namespace dynopt::kkt {

constexpr int padded(int count) { return (count + 3) & ~3; }

inline Vec4 abs4(Vec4 v) {
  using Bits = long long __attribute__((vector_size(32)));
  return reinterpret_cast<Vec4>(reinterpret_cast<Bits>(v) & 0x7fffffffffffffffLL);
}
inline Vec4 max4(Vec4 a, Vec4 b) { return a > b ? a : b; }
inline double largest4(Vec4 v) {
  const Vec4 pairs = max4(v, Vec4{v[2], v[3], v[0], v[1]});
  return pairs[0] > pairs[1] ? pairs[0] : pairs[1];
}

/// Makes room for `size` items, and never shrinks.
template <class T>
void grow(std::vector<T>& items, std::size_t size) {
  if (items.size() < size) items.resize(size);
}

/// A row-major matrix.
struct Rows {
  double* data;
  std::ptrdiff_t stride;
  double* operator[](int row) const { return data + row * stride; }
};

enum class Product { kAssign, kAddLower, kSubtractLower };

/// Four rows of A'B from row i, and `Width` vectors from column j.
template <Product Kind, int Width>
void multiply_tile(Rows c, int rows, Rows a, Rows b, int depth, int i, int j) {
  Vec4 sums[4][Width];
  for (int r = 0; r < 4; ++r) {
    for (int w = 0; w < Width; ++w) sums[r][w] = a[0][i + r] * load4(b[0] + j + 4 * w);
  }
  for (int k = 1; k < depth; ++k) {
    for (int r = 0; r < 4; ++r) {
      for (int w = 0; w < Width; ++w) sums[r][w] += a[k][i + r] * load4(b[k] + j + 4 * w);
    }
  }
#pragma GCC unroll 4
  for (int r = 0; r < 4; ++r) {
    if (i + r >= rows) break;
    for (int w = 0; w < Width; ++w) {
      double* to = c[i + r] + j + 4 * w;
      if constexpr (Kind == Product::kAssign) store4(to, sums[r][w]);
      if constexpr (Kind == Product::kAddLower) store4(to, load4(to) + sums[r][w]);
      if constexpr (Kind == Product::kSubtractLower) store4(to, load4(to) - sums[r][w]);
    }
  }
}

/// Puts A'B into C, where A and B have `depth` rows. The lower kinds spill over the diagonal.
template <Product Kind>
void multiply(Rows c, int rows, int columns, Rows a, Rows b, int depth) {
  if (depth == 0) return;
  for (int i = 0; i < rows; i += 4) {
    const int end = Kind == Product::kAssign ? columns : i + 1;
    int j = 0;
    for (; j + 4 < end; j += 8) multiply_tile<Kind, 2>(c, rows, a, b, depth, i, j);
    if (j < end) multiply_tile<Kind, 1>(c, rows, a, b, depth, i, j);
  }
}

/// The largest magnitude, or NaN if a value is not finite.
inline double largest_magnitude(const double* values, int count) {
  Vec4 most{};
  Vec4 zeros{};
  const auto take = [&](Vec4 v) {
    most = max4(most, abs4(v));
    zeros += v - v;
  };
  int i = 0;
  for (; i + 4 <= count; i += 4) take(load4(values + i));
  for (; i < count; ++i) take(splat4(values[i]));
  return largest4(most) + sum4(zeros);
}

}  // namespace dynopt::kkt
