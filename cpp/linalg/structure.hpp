// The sparsity and the stages of a nonlinear program.
#pragma once

#include <cstdint>
#include <vector>

namespace dynopt {

/// The stage of what belongs to the whole horizon: parameters, and rows such as integrals.
constexpr int kBorder = -1;

/// Patterns are triplets in any order; repeated entries add up. Values follow the same order.
///
/// The stage labels are a hint: any labels give the right answer, and good ones give it in time
/// linear in the stages. A variable has the first stage that uses it. A stage's `defining` rows
/// are equalities that use no variable of a later stage, and are as many as its `dependent`
/// variables, which they normally determine. In collocation, stage 0 holds the initial state and
/// has no dependent variables, and each element is one further stage.
struct NlpStructure {
  int variables = 0;
  int constraints = 0;
  std::vector<int> jacobian_rows, jacobian_columns;
  std::vector<int> hessian_rows, hessian_columns;  // one triangle: row >= column
  std::vector<int> variable_stage, constraint_stage;
  std::vector<std::uint8_t> dependent;  // for each variable
  std::vector<std::uint8_t> defining;   // for each constraint
};

}  // namespace dynopt
