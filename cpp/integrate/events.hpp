// Records where functions of the solution pass through zero.
#pragma once

#include "integrate/interpolant.hpp"

namespace dynopt::integrate {

class Events {
 public:
  struct Kind {
    int direction = 0;  // only rising (1), only falling (-1), or both
    int limit = 0;      // the occurrence that ends the integration; 0 for none
  };
  struct Occurrence {
    int event;
    double time;
    std::vector<double> state;
  };
  using Functions = std::function<void(const Point&, double* values)>;

  Events(Functions functions, std::vector<Kind> kinds, int size);

  void start(const Point& point);

  /// Records the events up to the share `reach` of a step. Returns the share at which one ends the
  /// integration, or infinity.
  double scan(Interpolant& step, double reach);

  std::vector<Occurrence> occurrences;

 private:
  Functions functions_;
  std::vector<Kind> kinds_;
  int size_;
  bool at_start_ = true;
  std::vector<double> before_, after_, trial_;
  std::vector<std::pair<double, int>> roots_;
};

}  // namespace dynopt::integrate
