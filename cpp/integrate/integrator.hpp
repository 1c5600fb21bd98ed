// Integrates a system over an interval, with outputs, switches, events and sensitivities.
#pragma once

#include "integrate/events.hpp"
#include "integrate/switches.hpp"

namespace dynopt::integrate {

/// Every step of an integration. This is the one output that allocates.
struct Trajectory {
  bool dense = false;          // whether to keep the polynomials
  int padding = 0;             // spare columns after the variables in the polynomials
  std::vector<double> times;   // the end of each step
  std::vector<double> states;  // a row for each time
  /// For each step, (degree + 1) x (size + padding): the coefficients of the powers of its share,
  /// lowest first.
  std::vector<double> coefficients;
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
  std::span<const int> output_rows;        // the variables to put out; empty for all
  std::span<double> outputs;               // times x rows
  std::span<double> output_sensitivities;  // times x rows x directions; may be empty

  double first_step = 0;  // 0 to have it chosen
  double max_step = kInfinity;
  double horizon = 0;      // the length of the whole simulation, if this task is only a piece of it
  bool continues = false;  // whether peaks and pivot orders carry over from the last task
  Trajectory* trajectory = nullptr;  // appended to
  Events* events = nullptr;

  std::size_t output_width(int size) const {
    return output_rows.empty() ? size : output_rows.size();
  }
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

  Workspace work_;
  std::unique_ptr<Stepper> stepper_;
  Starter starter_;
  Interpolant step_;
  Switches switches_;
};

/// Integrates pieces of the given real `lengths` one after the other. Each runs over the system's
/// own time from 0 to 1 with its own row of `task.parameters`; the steps in `task` are in real
/// time. `piece_ends` receives the trajectory's length after each piece that was started.
Outcome integrate_pieces(Integrator& integrator, Task task, std::span<const double> lengths,
                         std::vector<int>& piece_ends);

}  // namespace dynopt::integrate
