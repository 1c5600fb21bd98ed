#include "bindings/bindings.hpp"

namespace dynopt::bindings {

void bind_qp(py::module_& /*module*/) {}

}  // namespace dynopt::bindings
