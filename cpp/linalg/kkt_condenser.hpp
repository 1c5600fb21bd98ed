// The work of the stagewise KKT factorization that is independent from stage to stage.
#pragma once

#include <array>
#include <atomic>
#include <functional>

#include "linalg/kkt.hpp"
#include "linalg/kkt_program.hpp"

namespace dynopt::kkt {

/// Reduces each stage to a dense matrix on its interface. The stage's defining rows give its
/// dependent variables, so as many positive as negative eigenvalues leave with them.
class Condenser {
 public:
  Condenser(const NlpStructure& structure, const StageLayout& layout);

  void set_threads(int threads);
  void forget_pivots();

  /// Reads the Hessian and the Jacobian. Returns false if a square block is singular.
  bool factor_blocks(const KktValues& values);

  /// Runs `sweep`, which asks for the stages with `await`, last first. They are condensed with the
  /// given diagonal terms only as far as it gets, and by other threads alongside it.
  void condense_for(const KktValues& values, const std::function<void()>& sweep);
  void await(int stage, const KktValues& values);

  /// Whether the LU factors are so stable that the inner rows' residuals need no check.
  [[nodiscard]] bool stable() const;

  /// Finds each stage's exported values and forces for a zero interface.
  void reduce(const double* right_side);

  /// Given the links, and the forces on the exported variables, finds the inner unknowns and the
  /// forces on the interfaces.
  void expand(const double* right_side, const double* links, double* x);

  /// One stage's numbers.
  struct View {
    double* lane;
    const Offsets& at;
    double& operator[](int number) const { return lane[kLanes * number]; }
  };
  View view(int stage) {
    Batch& batch = batches_[place_[stage] / kLanes];
    return {reinterpret_cast<double*>(batch.numbers.data()) + place_[stage] % kLanes,
            offsets_[batch.pattern]};
  }

 private:
  struct Batch {
    int pattern = 0, count = 0, program = 0;
    std::array<int, kLanes> stages{};  // lanes to spare repeat the first
    double growth = 0;
    std::vector<Lanes> numbers;
  };
  template <class Body>
  void for_each_batch(const Body& body);
  void assemble(Batch& batch, const KktValues& values, Lanes* entries) const;
  int factor(Batch& batch, int program, Lanes* entries) const;
  bool add_program(const Batch& batch, const Lanes* entries, int lane);
  bool choose_program(Batch& batch, const KktValues& values);
  void form_schur_complement(Batch& batch, const KktValues& values, std::vector<Lanes>& work) const;
  bool condense_next(const KktValues& values, int worker);
  void solve(Batch& batch, const double* right_side, const double* links, Lanes* work) const;

  const NlpStructure& structure_;
  const StageLayout& layout_;
  std::vector<Offsets> offsets_;                     // for each pattern
  std::vector<std::vector<StageProgram>> programs_;  // for each pattern
  std::vector<Batch> batches_;                       // in the order that the sweep needs them
  std::vector<int> place_;                           // for each stage: batch * kLanes + lane
  std::vector<std::vector<Lanes>> work_;             // for each thread
  std::size_t work_size_ = 0;
  int threads_ = 1;
  std::vector<std::atomic<bool>> condensed_;  // for each batch
  std::atomic<int> next_batch_ = 0;
  int sweeper_ = 0;  // the worker that runs the sweep
};

}  // namespace dynopt::kkt
