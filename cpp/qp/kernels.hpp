// The vector and matrix loops of the QP solver. Matrices are stored by rows.
#pragma once

#include <cstddef>

namespace dynopt::qp {

using Index = std::ptrdiff_t;

/// `add_tile_products` works on this many rows, and on multiples of this many columns.
constexpr Index kTileRows = 4, kTileColumns = 8;

constexpr Index padded(Index size) {
  return (size + kTileColumns - 1) / kTileColumns * kTileColumns;
}

/// `count` rows of `length` values, `stride` apart.
struct Rows {
  const double* data;
  Index count, length, stride;
  const double* operator[](Index row) const { return data + row * stride; }
};

double dot(const double* a, const double* b, Index length);

/// The sum of |a_i b_i|, which measures the rounding error of `dot`.
double absolute_dot(const double* a, const double* b, Index length);

/// out += factor * row
void add_scaled(double factor, const double* row, Index length, double* out);

/// out = rows * x
void multiply(Rows rows, const double* x, double* out);

/// out += factor * rows' * weights
void add_combination(double factor, Rows rows, const double* weights, double* out);

/// out[i] += factor * rows' * weights[i] for four rows i, with the entries of each `weights[i]`
/// `weight_step` apart. With `triangular`, row k is known to be zero before column k + `offset`.
struct Tile {
  const double* weights[kTileRows];
  Index weight_step = 1;
  bool triangular = false;
  Index offset = 0;
};
void add_tile_products(double factor, Rows rows, const Tile& tile, double* out, Index out_stride);

/// A plane rotation (Givens).
struct Rotation {
  double cosine = 1, sine = 0;

  /// The rotation that moves all of `vanishing` into `kept`, applied to both.
  static Rotation eliminate(double& kept, double& vanishing);

  void apply(double& a, double& b) const {
    const double first = cosine * a + sine * b;
    b = cosine * b - sine * a;
    a = first;
  }
  void apply(double* a, double* b, Index length) const;
};

}  // namespace dynopt::qp
