#include "integrate/system.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace dynopt::integrate {

Switch::Range Switch::range_of(double argument) const {
  constexpr double kInfinity = std::numeric_limits<double>::infinity();
  if (thresholds.empty()) {
    const double whole = std::floor(argument);
    return {whole, std::max(whole + 1, std::nextafter(whole, kInfinity)), whole};
  }
  const auto above = std::ranges::upper_bound(thresholds, argument);
  return {above == thresholds.begin() ? -kInfinity : above[-1],
          above == thresholds.end() ? kInfinity : *above, modes[above - thresholds.begin()]};
}

}  // namespace dynopt::integrate
