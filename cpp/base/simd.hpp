// Vector arithmetic, and the run-time choice between AVX2 and the baseline instruction set.
#pragma once

namespace dynopt {

/// Four doubles. It needs no alignment, so it may be read from any array of doubles.
using Vec4 = double __attribute__((vector_size(32), aligned(8), may_alias));

inline Vec4 load4(const double* from) { return *reinterpret_cast<const Vec4*>(from); }
inline void store4(double* to, Vec4 value) { *reinterpret_cast<Vec4*>(to) = value; }
inline Vec4 splat4(double value) { return Vec4{value, value, value, value}; }
inline double sum4(Vec4 v) { return (v[0] + v[2]) + (v[1] + v[3]); }

/// Whether kernels use AVX2 and FMA. Setting DYNOPT_CPP_BASELINE=1 turns them off.
bool uses_avx2();

#if defined(__x86_64__) && !defined(DYNOPT_BASELINE_ONLY)
namespace detail {
template <class Body>
__attribute__((target("avx2,fma"), flatten, noinline)) auto run_avx2(Body& body) {
  return body();
}
}  // namespace detail

/// Runs `body`, with all that it calls in this translation unit inlined and compiled for the best
/// instruction set. Keep bodies to hot loops, and never put Eigen inside one.
template <class Body>
auto vectorized(Body&& body) {
  return uses_avx2() ? detail::run_avx2(body) : body();
}
#else
template <class Body>
auto vectorized(Body&& body) {
  return body();
}
#endif

}  // namespace dynopt
