#include "base/simd.hpp"
#include "bindings/bindings.hpp"

PYBIND11_MODULE(_core, module) {
  using namespace dynopt::bindings;
  module.doc() = "The C++ kernels of dynopt_cpp. Not a public interface.";
  module.def("uses_avx2", &dynopt::uses_avx2);
  const auto add = [&module](const char* name, void (*bind)(py::module_&)) {
    py::module_ part = module.def_submodule(name);
    bind(part);
  };
  add("expr", bind_expr);
  add("nlp", bind_nlp);
  add("linalg", bind_linalg);
  add("kkt", bind_kkt);
  add("qp", bind_qp);
  add("collocation", bind_collocation);
  add("integrate", bind_integrate);
  add("shooting", bind_shooting);
}
