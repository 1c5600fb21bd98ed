// Real and complex arithmetic under one set of names, without the library's slow special cases.
#pragma once

#include <cmath>
#include <complex>

namespace dynopt {

/// A difference this small, relative to its terms, is rounding error and counts as zero.
constexpr double kCancellation = 2e-15;

inline double magnitude(double a) { return std::abs(a); }
inline double magnitude(std::complex<double> a) { return std::abs(a.real()) + std::abs(a.imag()); }

inline double times(double a, double b) { return a * b; }
inline std::complex<double> times(std::complex<double> a, std::complex<double> b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

inline double reciprocal(double a) { return 1 / a; }
inline std::complex<double> reciprocal(std::complex<double> a) {
  const double scale = 1 / magnitude(a), real = a.real() * scale, imag = a.imag() * scale;
  const double factor = scale / (real * real + imag * imag);
  return {real * factor, -imag * factor};
}

}  // namespace dynopt
