#include "bindings/bindings.hpp"

namespace dynopt::bindings {

void bind_expr(py::module_& /*module*/) {}

}  // namespace dynopt::bindings
