// A primal-dual interior-point method with a filter line search (Waechter and Biegler, Mathematical
// Programming 106, 2006). The barrier parameter follows Mehrotra's probing rule while that makes
// progress, and the monotone rule while it does not (Nocedal, Waechter and Waltz, SIAM Journal on
// Optimization 19, 2009).
#pragma once

#include <functional>
#include <optional>

#include "nlp/line_search.hpp"
#include "nlp/restoration.hpp"

namespace dynopt {

enum class Status {
  kOptimal,
  kInfeasible,
  kUnbounded,
  kStalled,
  kEvaluationError,
  kIterationLimit,
  kTimeLimit,
  kInterrupted,
  kOutgrown,
};

struct LogLine {
  double objective, violation, optimality, step;
};

struct InteriorPointOptions {
  double tolerance = 1e-8;
  int max_iterations = 1000;
  double seconds = 1e300;
  int threads = 1;
  /// Keeps to the monotone rule, which is slower and follows the central path more closely.
  bool cautious = false;
  /// The run ends as kOutgrown once a variable has grown by this factor, to be scaled anew.
  double growth = 1e300;
  /// Sees each iterate, and stops the run by returning true.
  std::function<bool(int iteration, const LogLine& line, std::span<const double> x)> monitor;
};

/// With gradient + J' multipliers + bound_multipliers = 0. After a limit, the best point seen.
struct InteriorPointResult {
  Status status = Status::kStalled;
  Vector x, multipliers, bound_multipliers;
  int iterations = 0, restorations = 0;
  std::vector<LogLine> log;
  KktSolver::Counts counts;
};

/// Keeps its workspace and its analysis of the structure from run to run.
class InteriorPoint {
 public:
  explicit InteriorPoint(Nlp& nlp);

  /// With multipliers it is a warm start.
  InteriorPointResult minimize(std::span<const double> x, std::span<const double> multipliers,
                               const InteriorPointOptions& options);

  /// The best point of a run that an exception ended.
  InteriorPointResult abandon();

 private:
  static constexpr double kFirstBarrier = 0.1;

  bool start_cold();
  bool start_warm(std::span<const double> multipliers);
  bool centre();
  bool restart(double mu);
  void estimate_multipliers();
  std::optional<Status> iterate();
  std::optional<Status> verdict(const Errors& errors);
  std::optional<Status> record(const Errors& errors);
  bool leave_saddle();
  bool tighten();
  void choose_rule(const Errors& errors);
  void loosen_jam(const Errors& errors);
  void set_barrier(double mu);
  void lower_barrier(const Errors& errors);
  bool probe(const Errors& errors);
  bool take_step(const Errors& errors);
  bool advance(bool backtrack);
  bool move(double step);
  void adapt_damping(double accepted_share);
  std::optional<Status> restore(const Errors& errors);
  [[nodiscard]] double final_barrier() const;
  [[nodiscard]] double unearned_gain() const;
  [[nodiscard]] double negligible_gain() const;
  [[nodiscard]] bool is_acceptable(const Errors& errors) const;
  void finish(Status status);

  BarrierForm form_;
  NewtonSystem newton_;
  FilterLineSearch line_search_;
  Restoration restoration_;
  Iterate at_;
  Point trial_;
  Direction direction_;
  Vector targets_;

  /// All that one run learns.
  struct Run {
    const InteriorPointOptions* options = nullptr;
    std::span<const double> origin;  // until the run has gone back to it
    InteriorPointResult result;
    double deadline = 0;
    double mu = 0, damping = 0, first_size = 1, step = 0;
    bool adaptive = true, warm = false;
    std::vector<double> recent_errors;
    int nearly_converged = 0, short_steps = 0, blocked_steps = 0, saddles_left = 0;
    int tightenings = 0;
    double best_violation = 1e300, best_objective = 1e300;
  } run_;
};

}  // namespace dynopt
