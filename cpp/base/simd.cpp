#include "base/simd.hpp"

#include <cstdlib>

namespace dynopt {

bool uses_avx2() {
#if defined(__x86_64__) && !defined(DYNOPT_BASELINE_ONLY)
  static const bool chosen = [] {
    const char* baseline = std::getenv("DYNOPT_CPP_BASELINE");
    if (baseline != nullptr && baseline[0] == '1') return false;
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  }();
  return chosen;
#else
  return false;
#endif
}

}  // namespace dynopt
