// A system whose equations are tapes of an expression graph.
#pragma once

#include "expr/tape.hpp"
#include "integrate/system.hpp"

namespace dynopt::integrate {

/// Residuals on a graph, in terms of the symbols listed here.
struct Equations {
  Node time = -1;
  Nodes variables, slopes, parameters, residuals;
  std::vector<int> varying;          // which of the parameters can have sensitivities
  std::vector<double> lower, upper;  // as in Description
};

/// The equations, differentiated and compiled. Immutable, so threads share one.
class TracedModel {
 public:
  TracedModel(Graph& graph, const Equations& equations);

  Description description;
  Nodes switch_sources;  // the condition, table, sign or floor behind each switch

 private:
  friend class TracedSystem;
  enum Output { kResidual, kJacobian, kSwitchArguments, kSwitchJacobian };

  std::vector<Tape> tapes_;  // by Output; their inputs are t, y, y', p and the modes
  bool calls_back_ = false;
};

/// The registers for evaluating a model, which must outlive them.
class TracedSystem final : public System {
 public:
  explicit TracedSystem(const TracedModel& model);

  void residual(std::span<const Point> points, double* values) override;
  void jacobian(std::span<const Point> points, double* values) override;
  void switch_arguments(std::span<const Point> points, double* values) override;
  void switch_jacobian(const Point& point, double* values) override;
  void refresh() override;

 private:
  /// Runs one tape on one point, or on several as lanes.
  struct Runner {
    Runner(const TracedModel& model, TracedModel::Output output);
    void run(std::span<const Point> points, int size, double* values);
    void set(int first_input, std::span<const double> values);

    TapeRunner single, lanes;
    int outputs;
    bool uses_lanes;
  };

  void evaluate(Runner& runner, std::span<const Point> points, double* values);
  void evaluate_unheld(Runner& runner, const Point& point, std::span<const int> switches,
                       double* values);

  Runner residual_, jacobian_, switch_arguments_, switch_jacobian_;
  std::vector<double> arguments_, live_modes_;
  std::vector<int> every_switch_;
};

}  // namespace dynopt::integrate
