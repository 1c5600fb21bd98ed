#include "bindings/bindings.hpp"

namespace dynopt::bindings {

void bind_integrate(py::module_& /*module*/) {}

}  // namespace dynopt::bindings
