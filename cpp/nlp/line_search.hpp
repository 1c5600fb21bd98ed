// The filter line search with second-order correction (Waechter and Biegler, 2006, section 2).
#pragma once

#include "nlp/newton_system.hpp"

namespace dynopt {

class FilterLineSearch {
 public:
  FilterLineSearch(const BarrierForm& form, NewtonSystem& newton) : form_(form), newton_(newton) {}

  /// Starts a new run from a point with this violation.
  void reset(double violation);
  /// Empties the filter, whose entries hold for one barrier parameter only.
  void clear() { filter_.clear(); }
  /// Keeps later iterates away from the point.
  void forbid(const Point& point, double mu);

  struct Request {
    double mu = 0;
    double fraction = 0;    // of the way to the bounds that a step may go
    double longest = 1;     // step to try first
    bool backtrack = true;  // otherwise only the first step is tried
  };

  /// The accepted step, whose point is then in `trial`; 0 if there is none. A second-order
  /// correction replaces `direction`.
  double search(const Iterate& at, Direction& direction, std::span<const double> targets,
                const Request& request, Point& trial);

 private:
  struct Entry {
    double violation, merit;
  };

  [[nodiscard]] double slope(const Iterate& at, const Direction& direction, double mu) const;
  [[nodiscard]] double shortest_step(const Point& at, double descent) const;
  bool accept(const Point& at, const Point& trial, double step, double descent, double mu);
  double correct(const Iterate& at, Direction& direction, std::span<const double> targets,
                 const Request& request, double step, double descent, Point& trial);

  const BarrierForm& form_;
  NewtonSystem& newton_;
  std::vector<Entry> filter_;
  double small_violation_ = 0, largest_violation_ = 0;
  int blocked_ = 0;  // successive searches in which the filter alone refused a step
  bool filter_refused_ = false;
  Vector corrected_residuals_;
  Direction corrected_;
};

}  // namespace dynopt
