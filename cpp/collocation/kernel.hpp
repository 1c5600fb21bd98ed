// The terms that one element adds to a nonlinear program, compiled once for any mesh.
#pragma once

#include <span>
#include <vector>

#include "expr/derivatives.hpp"
#include "expr/tape.hpp"

namespace dynopt {

/// A term of the objective and some rows, as functions of a few variables and data.
class Kernel {
 public:
  Kernel(Graph& graph, std::span<const Node> variable_symbols, std::span<const Node> data_symbols,
         Node objective, std::span<const Node> row_nodes);

  int variables, data, rows;
  SparseNodes gradient, jacobian, hessian;  // their nodes mean nothing once the tapes are made

  // The inputs of each tape are the variables and the data. The last also takes the weights of the
  // objective and of the rows.
  std::unique_ptr<Tape> values;  // the objective, then the rows
  std::unique_ptr<Tape> first;   // the gradient, then the Jacobian
  std::unique_ptr<Tape> second;  // those, then the Hessian
};

}  // namespace dynopt
