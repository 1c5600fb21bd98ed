// What an integration method provides.
#pragma once

#include <memory>

#include "integrate/workspace.hpp"

namespace dynopt::integrate {

class Stepper {
 public:
  virtual ~Stepper() = default;

  /// Forgets the pivot orders, so that a result does not depend on earlier tasks.
  virtual void reset() {}

  /// Forgets the past and proposes a first step: `hint` if it is positive and suits the method.
  virtual void restart(double hint) = 0;

  /// Tries the signed step h from the workspace's time. If it is accepted, the workspace's blocks
  /// hold the solution at its end. Either way, `proposal` is the length to try next.
  virtual bool attempt(double h) = 0;

  /// The last accepted step as `degree() + 1` blocks: the coefficients of the powers of
  /// (t - start) / h, lowest first.
  virtual void polynomial(Part part, double* coefficients) const = 0;
  virtual int degree() const = 0;

  double proposal = 0;
};

std::unique_ptr<Stepper> make_radau(Workspace& workspace);
std::unique_ptr<Stepper> make_bdf(Workspace& workspace);
/// For explicit systems only.
std::unique_ptr<Stepper> make_dormand_prince(Workspace& workspace);

}  // namespace dynopt::integrate
