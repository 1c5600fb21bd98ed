#include "bindings/graph_access.hpp"
#include "collocation/assembly.hpp"
#include "collocation/basis.hpp"
#include "collocation/piecewise.hpp"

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

std::vector<py::ssize_t> shape_like(const py::array& array) {
  return {array.shape(), array.shape() + array.ndim()};
}

Doubles lagrange_table(const Doubles& nodes, const Doubles& places) {
  std::vector<py::ssize_t> shape = shape_like(places);
  shape.push_back(nodes.size());
  Doubles table(shape);
  for (std::span<double> rest = writable(table); const double place : view(places)) {
    lagrange_values(view(nodes), place, rest);
    rest = rest.subspan(nodes.size());
  }
  return table;
}

py::tuple locate_times(const Doubles& mesh, const Doubles& times, double resolution, bool after) {
  if (mesh.size() < 2) throw py::value_error("a mesh needs two points");
  Ints pieces(shape_like(times));
  Doubles places(shape_like(times));
  int* piece = pieces.mutable_data();
  double* place = places.mutable_data();
  for (const double t : view(times)) {
    const Location found = locate(view(mesh), t, resolution, after);
    *piece++ = found.piece;
    *place++ = found.place;
  }
  return py::make_tuple(pieces, places);
}

/// `values` keeps its strides, so that a look at a few times does not copy a long trajectory.
Doubles read_pieces(const py::array_t<double>& values, const Doubles& nodes, const Ints& pieces,
                    const Doubles& places, bool slopes) {
  const auto known = values.unchecked<3>();
  const std::span<const double> spots = view(nodes, known.shape(2), "nodes");
  const int* piece = view(pieces, places.size(), "pieces").data();
  std::vector<py::ssize_t> shape = shape_like(places);
  shape.insert(shape.begin(), known.shape(0));
  Doubles result(shape);
  double* out = result.mutable_data();
  std::vector<double> weights(spots.size());
  const py::ssize_t count = places.size();
  for (const double place : view(places)) {
    if (*piece < 0 || *piece >= known.shape(1)) throw py::index_error("there is no such piece");
    (slopes ? lagrange_slopes : lagrange_values)(spots, place, weights);
    for (py::ssize_t curve = 0; curve < known.shape(0); ++curve) {
      double sum = 0;
      for (py::ssize_t n = 0; const double weight : weights)
        sum += weight * known(curve, *piece, n++);
      out[curve * count] = sum;
    }
    ++piece;
    ++out;
  }
  return result;
}

}  // namespace

void bind_collocation(py::module_& module) {
  module.def("lagrange", lagrange_table).def("locate", locate_times).def("read", read_pieces);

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
