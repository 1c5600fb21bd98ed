#include "bindings/bindings.hpp"

namespace dynopt::bindings {

void bind_shooting(py::module_& /*module*/) {}

}  // namespace dynopt::bindings
