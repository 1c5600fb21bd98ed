#include "bindings/bindings.hpp"

namespace dynopt::bindings {

void bind_nlp(py::module_& /*module*/) {}

}  // namespace dynopt::bindings
