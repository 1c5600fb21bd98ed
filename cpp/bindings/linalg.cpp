#include "bindings/bindings.hpp"

namespace dynopt::bindings {

void bind_linalg(py::module_& /*module*/) {}

}  // namespace dynopt::bindings
