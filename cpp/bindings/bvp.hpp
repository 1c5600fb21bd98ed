#pragma once

#include "bindings/bindings.hpp"

namespace dynopt::bindings {

void bind_bvp(py::module_& module);

}  // namespace dynopt::bindings
