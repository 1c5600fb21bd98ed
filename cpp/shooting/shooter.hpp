// Integrates the segments of a plan in parallel, with first and second derivatives.
#pragma once

#include "shooting/piece_runner.hpp"

namespace dynopt::shooting {

/// The parameters of each piece, and all variables at the start of each segment.
struct Inputs {
  std::span<const double> parameters, starts;
};

/// The first piece that could not be integrated, or -1.
struct Failure {
  int piece = -1;
  integrate::Outcome outcome;
};

/// The outputs of a plan are those of all samples, and then each segment's states at its end and
/// its quadratures. Their derivatives have the same order, with the live directions in each row.
/// No result depends on the number of threads.
class Shooter {
 public:
  /// `poll` runs now and then on the calling thread, and may throw to interrupt.
  Shooter(Plan plan, int threads, std::function<void()> poll = {});
  Shooter(const Shooter&) = delete;
  Shooter& operator=(const Shooter&) = delete;

  const Plan& plan() const { return plan_; }
  std::size_t output_count() const { return end_output(plan_.segments()); }
  std::size_t slope_count() const { return first_slope_.back(); }
  /// The most directions of any segment.
  int width() const { return width_; }
  integrate::Counts counts() const;

  /// `ends` receives all variables at the end of each segment; `steps`, unless it is empty, those
  /// of each piece.
  Failure simulate(const Inputs& inputs, std::span<double> outputs, std::span<double> ends,
                   std::span<integrate::Trajectory> steps = {});

  Failure differentiate(const Inputs& inputs, Rule rule, std::span<double> outputs,
                        std::span<double> ends, std::span<double> slopes);

  /// For `weights . outputs` at the inputs last differentiated, in a plan with adjoints: its
  /// gradient with respect to the states at the start of each piece that does not start a segment,
  /// and, unless `hessians` is empty, a width x width Hessian for each segment.
  void pull_back(std::span<const double> weights, std::span<double> adjoints,
                 std::span<double> hessians);

 private:
  /// What `pull_back` needs of a piece. A local piece was differentiated by its own scaled inputs,
  /// which depend on the directions through `seeds`; any other along `seeds` themselves.
  struct Record {
    std::vector<double> start;
    Matrix seeds, slopes;
    bool local = false;
  };
  struct Worker {
    Worker(const Plan& plan, const std::function<void()>& poll)
        : runners{PieceRunner(plan, 1, poll), PieceRunner(plan, plan.slope_coarseness, poll),
                  PieceRunner(plan, plan.curvature_coarseness, poll)} {}
    std::array<PieceRunner, 3> runners;  // by the order of the derivatives
    std::vector<double> state, weights, gradient;
    Matrix basis, chained, carried, hessian, product;
  };
  struct Request;

  std::size_t end_output(int segment) const;
  std::size_t sample_output(int piece) const;
  std::span<const double> parameters_of(std::span<const double> all, int piece) const;
  void for_each_segment(const std::function<void(int, Worker&)>& body);
  Failure sweep(const Request& request);
  bool advance(const Request& request, int segment, int piece, Worker& worker);
  const Matrix* linearize(const Shot& shot, bool first, Rule rule, Worker& worker);
  const Matrix& basis_of(int piece, Worker& worker) const;
  void add_hessian(int piece, Worker& worker, double* block);

  Plan plan_;
  int threads_, width_;
  std::function<void()> poll_;
  std::vector<std::size_t> first_slope_;  // of each piece's samples, then of each segment's end
  std::vector<std::unique_ptr<Worker>> workers_;
  std::vector<Record> records_;
  std::vector<double> recorded_parameters_;
  std::vector<Failure> failures_;
  bool worth_sharing_ = true;
};

}  // namespace dynopt::shooting
