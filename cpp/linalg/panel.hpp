// A few right-hand sides side by side, so that a substitution is written once for one or many.
#pragma once

#include <algorithm>
#include <complex>
#include <memory>

#include "base/simd.hpp"

namespace dynopt {

/// One row of 4 * Vectors real right-hand sides, or of half as many complex ones.
template <int Vectors>
struct __attribute__((may_alias)) Panel {
  static constexpr int kWidth = 4 * Vectors;

  /// Reads `width` doubles and pads them with zeros.
  void load(const double* from, int width) {
    if (width == kWidth) {
      for (int k = 0; k < Vectors; ++k) part[k] = load4(from + 4 * k);
      return;
    }
    for (int k = 0; k < kWidth; ++k) part[k / 4][k % 4] = k < width ? from[k] : 0.0;
  }
  void store(double* to, int width) const {
    if (width == kWidth) {
      for (int k = 0; k < Vectors; ++k) store4(to + 4 * k, part[k]);
      return;
    }
    for (int k = 0; k < kWidth; ++k) {
      if (k < width) to[k] = part[k / 4][k % 4];
    }
  }
  Panel() = default;
  // Vector by vector: the default copy goes through 16-byte moves and stalls the next wide load.
  Panel(const Panel& other) { *this = other; }
  Panel& operator=(const Panel& other) {  // NOLINT(bugprone-unhandled-self-assignment)
    for (int k = 0; k < Vectors; ++k) part[k] = other.part[k];
    return *this;
  }
  Panel& operator-=(const Panel& other) {
    for (int k = 0; k < Vectors; ++k) part[k] -= other.part[k];
    return *this;
  }

  Vec4 part[Vectors];
};

template <int Vectors>
Panel<Vectors> times(double a, const Panel<Vectors>& x) {
  Panel<Vectors> product;
  for (int k = 0; k < Vectors; ++k) product.part[k] = a * x.part[k];
  return product;
}

template <int Vectors>
Panel<Vectors> times(std::complex<double> a, const Panel<Vectors>& x) {
  const Vec4 turn{-a.imag(), a.imag(), -a.imag(), a.imag()};
  Panel<Vectors> product;
  for (int k = 0; k < Vectors; ++k) {
    const Vec4 v = x.part[k];
    product.part[k] = a.real() * v + turn * Vec4{v[1], v[0], v[3], v[2]};
  }
  return product;
}

using WidePanel = Panel<4>;
using NarrowPanel = Panel<1>;

/// Cuts `width` columns into panels, and calls work(panels, first column, columns) for each.
/// `storage` is grown to hold `rows` panels, aligned to a cache line.
template <class Storage, class Work>
void for_each_panel(int width, std::size_t rows, Storage& storage, Work&& work) {
  constexpr std::size_t kLine = 64;
  const std::size_t widest = width > NarrowPanel::kWidth ? WidePanel::kWidth : NarrowPanel::kWidth;
  storage.resize(std::max(storage.size(), rows * widest + kLine / sizeof(double)));
  void* start = storage.data();
  std::size_t space = storage.size() * sizeof(double);
  std::align(kLine, rows * widest * sizeof(double), start, space);
  for (int first = 0; first < width; first += WidePanel::kWidth) {
    const int columns = std::min(width - first, WidePanel::kWidth);
    if (columns > NarrowPanel::kWidth) {
      work(static_cast<WidePanel*>(start), first, columns);
    } else {
      work(static_cast<NarrowPanel*>(start), first, columns);
    }
  }
}

}  // namespace dynopt
