#include "bindings/bindings.hpp"

namespace dynopt::bindings {

void bind_collocation(py::module_& /*module*/) {}

}  // namespace dynopt::bindings
