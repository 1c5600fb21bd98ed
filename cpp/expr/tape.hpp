// Expressions flattened to register instructions, and run on one point or on many at once.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "expr/graph.hpp"

namespace dynopt {

/// Immutable, and independent of its graph once made, so threads may share it.
class Tape {
 public:
  /// Throws std::invalid_argument if an output depends on a symbol that is not an input.
  Tape(const Graph& graph, std::span<const Node> inputs, std::span<const Node> outputs);

  [[nodiscard]] int inputs() const { return inputs_; }
  [[nodiscard]] int outputs() const { return static_cast<int>(output_registers_.size()); }
  [[nodiscard]] int operations() const { return static_cast<int>(code_.size()); }

  /// The number of lanes that runs `count` points quickest.
  [[nodiscard]] int best_lanes(int count) const;

  /// Evaluates `count` points. Both arrays have a row of `count` for each input or output.
  void evaluate(const double* in, double* out, int count) const;

 private:
  friend class TapeRunner;
  class Compiler;

  struct Instruction {
    Op op;
    int result, a, b, c;
  };
  /// One call of a black box; the derivatives of one order go to consecutive registers.
  struct Invocation {
    std::shared_ptr<const External> function;
    int order, size;
    std::vector<int> arguments;
  };

  int inputs_ = 0;
  int registers_ = 0;
  std::vector<double> constants_;  // in the registers after the inputs
  std::vector<Instruction> code_;
  std::vector<int> output_registers_;
  std::vector<std::shared_ptr<const Table>> tables_;
  std::vector<Invocation> invocations_;
};

/// The registers for running a tape, which must outlive it. Each thread needs its own.
class TapeRunner {
 public:
  static constexpr int kWide = 16;

  /// `lanes` is 1, 4 or kWide: the number of points in one run.
  explicit TapeRunner(const Tape& tape, int lanes = 1);

  [[nodiscard]] int lanes() const { return lanes_; }
  /// The lanes of one input. Inputs are consecutive, and keep their values from run to run.
  double* input(int index) { return registers_ + static_cast<std::size_t>(index) * lanes_; }
  void run();
  [[nodiscard]] const double* output(int index) const {
    return registers_ + static_cast<std::size_t>(tape_->output_registers_[index]) * lanes_;
  }
  /// Copies one lane of every output.
  void read(double* out, int lane = 0) const {
    for (int k = 0; k < tape_->outputs(); ++k) out[k] = output(k)[lane];
  }

 private:
  template <class V, int kLanes>
  void execute();
  void run_lane_by_lane(const Tape::Instruction& instruction);
  void invoke(const Tape::Invocation& call, double* result);

  const Tape* tape_;
  int lanes_;
  std::unique_ptr<double[]> storage_;
  double* registers_;  // aligned to a cache line within the storage
  std::vector<double> arguments_, results_;
};

}  // namespace dynopt
