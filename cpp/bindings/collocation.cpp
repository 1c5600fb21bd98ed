#include "bindings/graph_access.hpp"
#include "collocation/assembly.hpp"
#include "collocation/basis.hpp"

namespace dynopt::bindings {
namespace {

std::vector<double> copied(const Doubles& values, std::size_t size, const char* name) {
  view(values, size, name);
  return to_vector(values);
}

std::unique_ptr<Assembly> assemble(const NlpStructure& labels, const std::vector<py::tuple>& uses,
                                   int data_size) {
  std::vector<Block> blocks;
  for (const py::tuple& use : uses) {
    const auto variables = use[1].cast<Ints>();
    blocks.push_back({use[0].cast<std::shared_ptr<Kernel>>(), static_cast<int>(variables.shape(0)),
                      to_vector(variables), to_vector(use[2].cast<Ints>()),
                      to_vector(use[3].cast<Ints>())});
  }
  const py::gil_scoped_release unlocked;
  return std::make_unique<Assembly>(labels, std::move(blocks), data_size);
}

void set_scaling(Assembly& nlp, const Doubles& offsets, const Doubles& variables,
                 const Doubles& rows, double objective) {
  const int n = nlp.structure.variables;
  nlp.set_scaling({copied(offsets, n, "offsets"), copied(variables, n, "variables"),
                   copied(rows, nlp.structure.constraints, "rows"), objective});
}

}  // namespace

void bind_collocation(py::module_& module) {
  py::class_<Basis>(module, "Basis")
      .def(py::init([](bool radau, int points) {
        return Basis(radau ? Scheme::kRadau : Scheme::kLegendre, points);
      }))
      .def_property_readonly("nodes", [](const Basis& b) { return to_array(b.nodes); })
      .def_property_readonly("weights", [](const Basis& b) { return to_array(b.weights); })
      .def_property_readonly("differentiation", [](const Basis& b) {
        return Doubles({b.points, b.points + 1}, b.differentiation.data());
      });

  py::class_<Kernel, std::shared_ptr<Kernel>>(module, "Kernel")
      .def(py::init(
          [](Graph& g, const Ints& variables, const Ints& data, Node objective, const Ints& rows) {
            return std::make_shared<Kernel>(g, checked(g, variables), checked(g, data),
                                            checked(g, objective), checked(g, rows));
          }))
      .def_property_readonly("entries", [](const Kernel& k) {
        return k.jacobian.rows.size() + k.hessian.rows.size();
      });

  py::class_<Assembly, Nlp>(module, "Assembly")
      .def(py::init(&assemble))
      .def("set_data",
           [](Assembly& nlp, const Doubles& data) {
             nlp.data = copied(data, nlp.data.size(), "data");
           })
      .def("set_scaling", set_scaling);
}

}  // namespace dynopt::bindings
