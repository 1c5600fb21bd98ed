// A nonlinear program assembled from kernels, each run across its elements in SIMD lanes.
#pragma once

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "collocation/kernel.hpp"
#include "nlp/nlp.hpp"

namespace dynopt {

/// The uses of one kernel. For each use in turn: the places of its variables, of its data, and of
/// the constraints that its rows add to. A place may be repeated.
struct Block {
  std::shared_ptr<const Kernel> kernel;
  int count = 0;
  std::vector<int> variables, data, rows;
};

/// The natural value of a variable is offset + scale x. Rows and the objective are multiplied.
struct Scaling {
  std::vector<double> offsets, variables, rows;  // no offsets stand for zeros
  double objective = 1;
};

/// Not thread-safe: each solve needs its own.
class Assembly : public Nlp {
 public:
  /// A constraint with this stage gets one from the variables that it uses.
  static constexpr int kAutomaticStage = -2;

  /// `labels` has the sizes and the stages; the patterns are filled in here.
  Assembly(NlpStructure labels, std::vector<Block> blocks, int data_size);

  void set_scaling(Scaling scaling);

  double values(std::span<const double> x, std::span<double> rows) override;
  void derivatives(std::span<const double> x, std::span<const double> multipliers, double weight,
                   const Derivatives& out) override;

  std::vector<double> data;

 private:
  struct Part : Block {
    std::size_t jacobian_start = 0, hessian_start = 0;
    std::optional<TapeRunner> runners[3];  // for the kernel's tapes, made on first use
  };

  void add_patterns(Part& part);
  void label_constraints();
  void to_natural(std::span<const double> x);
  static TapeRunner& runner(Part& part, int order);
  void gather(const Part& part, TapeRunner& tape, int first, int used) const;
  void gather_weights(const Part& part, TapeRunner& tape, int first, int used,
                      std::span<const double> multipliers, double weight) const;
  void scatter(const Part& part, const TapeRunner& tape, int first, int used,
               const Derivatives& out);

  std::vector<Part> parts_;
  Scaling scaling_;
  std::vector<double> natural_;
  std::vector<double> factors_;  // the scaling of the lanes at hand
  // Where two inputs are one variable, both triangles' entries land on the Hessian's diagonal.
  std::vector<std::size_t> folded_;
};

}  // namespace dynopt
