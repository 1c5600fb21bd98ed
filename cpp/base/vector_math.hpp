// exp, log, sin and cos on four lanes, good to about two units in the last place: argument
// reduction after Cody and Waite (1980), then a Taylor series. Unusual arguments go to libm.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <numbers>

#include "base/simd.hpp"

namespace dynopt {

using Bits4 = std::int64_t __attribute__((vector_size(32)));

inline bool all4(Bits4 mask) { return ((mask[0] & mask[1]) & (mask[2] & mask[3])) != 0; }
inline Vec4 abs4(Vec4 x) { return reinterpret_cast<Vec4>(reinterpret_cast<Bits4>(x) & INT64_MAX); }

template <class Function>
Vec4 each4(Vec4 x, Function function) {
  return Vec4{function(x[0]), function(x[1]), function(x[2]), function(x[3])};
}

namespace detail {

// Adding this rounds to an integer, and leaves that integer in the low bits.
constexpr double kRounder = 0x1.8p52;
constexpr double kLn2High = 0x1.62e42feep-1;
constexpr double kLn2Low = 0x1.a39ef35793c76p-33;

/// sign^k / (first + k step)! for k = 0, 1, ...
template <int kTerms>
constexpr std::array<double, kTerms> taylor(int first, int step, double sign) {
  std::array<double, kTerms> terms{};
  double factorial = 1;
  double power = 1;
  for (int k = 0, n = 0; k < kTerms; ++k, power *= sign) {
    while (n < first + k * step) factorial *= ++n;
    terms[k] = power / factorial;
  }
  return terms;
}

template <std::size_t kTerms>
Vec4 horner(const std::array<double, kTerms>& terms, Vec4 x) {
  Vec4 value = splat4(terms[kTerms - 1]);
#pragma GCC unroll 16
  for (std::size_t k = 2; k <= kTerms; ++k) value = value * x + terms[kTerms - k];
  return value;
}

/// sin(x + quarters pi / 2) for moderate x.
inline Vec4 shifted_sine(Vec4 x, int quarters) {
  static constexpr auto kSine = taylor<8>(3, 2, -1);
  static constexpr auto kCosine = taylor<9>(0, 2, -1);
  const Vec4 rounded = x * (2 * std::numbers::inv_pi) + kRounder;
  const Vec4 k = rounded - kRounder;
  const Vec4 r = ((x - k * 0x1.921fb544p0) - k * 0x1.0b4611a6p-34) - k * 0x1.3198a2e037073p-69;
  const Vec4 square = r * r;
  const Bits4 quadrant = reinterpret_cast<Bits4>(rounded) + quarters;
  const Vec4 value =
      (quadrant & 1) == 0 ? r - r * square * horner(kSine, square) : horner(kCosine, square);
  return (quadrant & 2) == 0 ? value : -value;
}

}  // namespace detail

inline Vec4 exp4(Vec4 x) {
  using namespace detail;
  static constexpr auto kSeries = taylor<14>(0, 1, 1);
  if (!all4(abs4(x) < 700)) return each4(x, [](double v) { return std::exp(v); });
  const Vec4 rounded = x * std::numbers::log2e + kRounder;
  const Vec4 k = rounded - kRounder;
  const Bits4 two_to_k = ((reinterpret_cast<Bits4>(rounded) + 1023) & 2047) << 52;
  return horner(kSeries, (x - k * kLn2High) - k * kLn2Low) * reinterpret_cast<Vec4>(two_to_k);
}

inline Vec4 log4(Vec4 x) {
  using namespace detail;
  static constexpr std::array<double, 10> kSeries{2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11,
                                                  2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21};
  if (!all4((x > 1e-300) & (x < 1e300))) return each4(x, [](double v) { return std::log(v); });
  // x = 2^k m with m within a factor sqrt(2) of one, and log m = 2 atanh((m - 1) / (m + 1)).
  const Bits4 biased = reinterpret_cast<Bits4>(x * std::numbers::sqrt2) >> 52;
  const Vec4 m = x * reinterpret_cast<Vec4>((2046 - biased) << 52);
  const Bits4 rounder = reinterpret_cast<Bits4>(splat4(kRounder));
  const Vec4 k = reinterpret_cast<Vec4>(rounder + biased) - (kRounder + 1023);
  const Vec4 s = (m - 1) / (m + 1);
  return k * kLn2High + (2 * s + (s * s * s * horner(kSeries, s * s) + k * kLn2Low));
}

inline Vec4 sin4(Vec4 x) {
  if (!all4(abs4(x) < 1e5)) return each4(x, [](double v) { return std::sin(v); });
  return detail::shifted_sine(x, 0);
}

inline Vec4 cos4(Vec4 x) {
  if (!all4(abs4(x) < 1e5)) return each4(x, [](double v) { return std::cos(v); });
  return detail::shifted_sine(x, 1);
}

}  // namespace dynopt
