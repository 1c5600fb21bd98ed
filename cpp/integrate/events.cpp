#include "integrate/events.hpp"

namespace dynopt::integrate {

Events::Events(Functions functions, std::vector<Kind> kinds, int size)
    : functions_(std::move(functions)),
      kinds_(std::move(kinds)),
      size_(size),
      before_(kinds_.size()),
      after_(kinds_.size()),
      trial_(kinds_.size()) {}

void Events::start(const Point& point) { functions_(point, before_.data()); }

double Events::scan(Interpolant& step, double reach) {
  functions_(step.point(reach), after_.data());
  roots_.clear();
  for (int k = 0; k < static_cast<int>(kinds_.size()); ++k) {
    for (const int sign : {1, -1}) {
      const double below = sign * before_[k], above = sign * after_[k];
      // A zero at the end of a step has been counted already.
      const bool passes = (below < 0 || (below == 0 && at_start_)) && above >= 0;
      if (!passes || kinds_[k].direction == -sign) continue;
      const auto distance = [&](double theta) {
        functions_(step.point(theta), trial_.data());
        return sign * trial_[k];
      };
      roots_.emplace_back(below == 0 ? 0 : step.locate(0, below, reach, above, distance), k);
      break;
    }
  }
  before_.swap(after_);
  at_start_ = false;
  std::ranges::sort(roots_);
  for (const auto& [theta, event] : roots_) {
    const Point point = step.point(theta);
    occurrences.push_back({event, point.t, {point.y, point.y + size_}});
    int& remaining = kinds_[event].limit;
    if (remaining == 1) return theta;
    if (remaining > 1) --remaining;
  }
  return kInfinity;
}

}  // namespace dynopt::integrate
