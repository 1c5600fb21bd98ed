#include "bindings/bindings.hpp"

namespace dynopt::bindings {

void bind_kkt(py::module_& /*module*/) {}

}  // namespace dynopt::bindings
