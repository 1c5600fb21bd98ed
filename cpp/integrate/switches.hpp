// Keeps the modes of a system's switches, and finds where in a step one has to change.
#pragma once

#include "integrate/interpolant.hpp"
#include "integrate/starter.hpp"

namespace dynopt::integrate {

class Switches {
 public:
  explicit Switches(Workspace& workspace);

  int last_crossed() const { return crossed_; }

  /// Finds modes and consistent values that agree with each other.
  bool start(Starter& starter);

  /// The share of the step at which the first argument leaves its range; infinity if none does.
  double find_crossing(Interpolant& step);

  /// With the workspace at the crossing, changes the modes and makes the sensitivities jump.
  bool cross(Interpolant& step, double theta, Starter& starter);

  double longest_step = kInfinity;  // that cannot hide a crossing

 private:
  double sample(int place, int which) const { return samples_[place * count_ + which]; }
  Point point_at(Interpolant& step, double theta, int lane) const;
  double argument_at(Interpolant& step, int which, double theta);
  double first_excursion(Interpolant& step, int which);
  void limit_step(const Interpolant& step, int which);
  /// Not negative once an argument has left its range.
  double distance(int which, double argument, bool upward) const;
  bool is_outside(int which, double argument) const {
    return argument < ranges_[which].low || argument >= ranges_[which].high;
  }
  int update_modes();
  bool settle(Starter& starter);
  void find_delays(Interpolant& step, double theta);
  void shift_sensitivities(double sign);
  void release_if_resting();

  /// How often a switch has gone back the way it came, each time within a few steps.
  struct Reversals {
    int count = 0;
    bool was_upward = false;
    std::int64_t step = 0;
  };

  Workspace& work_;
  int count_;
  bool follows_variables_;  // or only the time
  int crossed_ = -1;        // the switch that ended the step
  double travel_ = 0;       // how far its argument moved around the crossing
  bool upward_ = false;
  std::vector<Switch::Range> ranges_;
  std::vector<Reversals> reversals_;
  std::vector<double> arguments_, samples_, gradient_, curvature_, slope_before_;
  std::vector<double> delays_;  // d (the time of the crossing) / d direction
};

}  // namespace dynopt::integrate
