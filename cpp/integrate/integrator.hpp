// Integrates a system over an interval, with outputs, switches, events and sensitivities.
#pragma once

#include "integrate/events.hpp"
#include "integrate/switches.hpp"

namespace dynopt::integrate {

/// Every step of an integration. This is the one output that allocates.
struct Trajectory {
  bool dense = false;          // whether to keep the polynomials
  std::vector<double> times;   // the end of each step
  std::vector<double> states;  // a row for each time
  /// For each part and step, (degree + 1) x size x (1 or directions): the coefficients of the
  /// powers of the share of the step, lowest first.
  std::array<std::vector<double>, 2> coefficients;
};

/// Matrices are row-major. Sensitivities are derivatives along `directions` changes of the
/// parameters and the initial states, which `parameter_seeds` and `sensitivities` give.
struct Task {
  double start = 0, end = 1;
  std::span<const double> parameters;
  /// In: the states, and a guess for the algebraic variables. Out: all of them where the task ends.
  std::span<double> state;
  std::span<const double> slope;  // a guess, which may be empty

  std::span<const double> parameter_seeds;  // varying parameters x directions
  std::span<double> sensitivities;          // size x directions, in and out like `state`
  /// How large a typical change along each direction is, for error control; empty for all 1.
  std::span<const double> direction_sizes;

  std::span<const double> times;           // of outputs, in the order in which they are reached
  std::span<double> outputs;               // times x size
  std::span<double> output_sensitivities;  // times x size x directions; may be empty

  double first_step = 0;  // 0 to have it chosen
  double max_step = kInfinity;
  double horizon = 0;      // the length of the whole simulation, if this task is only a piece of it
  bool continues = false;  // whether the variables' peaks carry over from the last task
  Trajectory* trajectory = nullptr;  // appended to
  Events* events = nullptr;
};

/// A reusable workspace for one thread. Unless a task `continues`, its result does not depend on
/// the tasks before it.
class Integrator {
 public:
  /// The system must outlive this. Throws std::invalid_argument if the method does not suit it.
  Integrator(System& system, const Options& options, int directions = 0);
  Integrator(const Integrator&) = delete;
  Integrator& operator=(const Integrator&) = delete;

  Outcome integrate(const Task& task);

  /// A change takes effect with the next task.
  std::vector<double>& atol() { return work_.options.atol; }
  int degree() const { return stepper_->degree(); }

 private:
  void load(const Task& task);
  Status march(const Task& task);
  bool take_step(const Task& task);
  double choose_length(const Task& task) const;
  void move_to(double theta);
  void write_outputs(const Task& task, bool has_step);
  void record(Trajectory& trajectory, double reach);
  void copy_sensitivities(const double* from, double* to) const;

  Workspace work_;
  std::unique_ptr<Stepper> stepper_;
  Starter starter_;
  Interpolant step_;
  Switches switches_;
  std::vector<double> scratch_;
};

/// Integrates pieces of the given real `lengths` one after the other. Each runs over the system's
/// own time from 0 to 1 with its own row of `task.parameters`; the steps in `task` are in real
/// time. `piece_ends` receives the trajectory's length after each piece that was started.
Outcome integrate_pieces(Integrator& integrator, Task task, std::span<const double> lengths,
                         std::vector<int>& piece_ends);

}  // namespace dynopt::integrate
