// The array work of an SQP iteration. Vectors must be contiguous arrays of floats.
#include <algorithm>

#include "bindings/qp.hpp"
#include "qp/subproblem.hpp"

namespace dynopt::bindings {
namespace {

using qp::Index;
using qp::Numbers;
using qp::ProgramRows;
using qp::ReducedSpace;
using qp::Subproblem;
using Out = std::span<double>;

/// The array, once `work` has filled it without the GIL.
template <class Work>
Doubles filled(Doubles array, const Work& work) {
  const Out out = writable(array);
  {
    const py::gil_scoped_release release;
    work(out);
  }
  return array;
}

Numbers by_variable(const ProgramRows& program, py::handle vector) {
  return vector_view(vector, program.structure.variables);
}
Numbers by_row(const ProgramRows& program, py::handle vector) {
  return vector_view(vector, std::ssize(program.lower));
}
Numbers by_entry(const ProgramRows& program, py::handle vector) {
  return vector_view(vector, std::ssize(program.structure.jacobian_rows));
}
qp::Slopes slopes(const ProgramRows& program, py::handle gradient, py::handle jacobian) {
  return {by_variable(program, gradient), by_entry(program, jacobian)};
}

void bind_program_rows(py::module_& module) {
  py::class_<ProgramRows>(module, "ProgramRows")
      .def(py::init([](const NlpStructure& structure, const Doubles& lower, const Doubles& upper) {
             view(lower, structure.constraints + structure.variables, "lower");
             view(upper, lower.size(), "upper");
             return ProgramRows{structure, to_vector(lower), to_vector(upper)};
           }),
           py::keep_alive<1, 2>())
      .def("measure",
           [](const ProgramRows& self, py::handle rows, py::handle x) {
             Doubles values(std::ssize(self.lower));
             const Numbers first = vector_view(rows, self.structure.constraints);
             std::ranges::copy(by_variable(self, x),
                               std::ranges::copy(first, values.mutable_data()).out);
             const auto [total, largest] = self.violation(view(values));
             return py::make_tuple(values, total, largest);
           })
      .def("advance",
           [](const ProgramRows& self, py::handle x, double fraction, py::handle direction) {
             Doubles moved(self.structure.variables);
             self.advance(by_variable(self, x), fraction, by_variable(self, direction),
                          writable(moved));
             return moved;
           })
      .def("lagrangian_gradient",
           [](const ProgramRows& self, py::handle gradient, py::handle jacobian, py::handle duals) {
             Doubles pull(self.structure.variables);
             self.lagrangian_gradient(slopes(self, gradient, jacobian), by_row(self, duals),
                                      writable(pull));
             return pull;
           })
      .def("gradient_change",
           [](const ProgramRows& self, py::handle gradient, py::handle jacobian,
              py::handle new_gradient, py::handle new_jacobian, py::handle duals) {
             Doubles change(self.structure.variables);
             self.gradient_change(slopes(self, gradient, jacobian),
                                  slopes(self, new_gradient, new_jacobian), by_row(self, duals),
                                  writable(change));
             return change;
           });
}

const ProgramRows& linearized(const ReducedSpace& space) {
  if (space.basis_changes() < 0) throw py::value_error("the space has not been linearized");
  return space.program();
}

Doubles to_matrix(qp::Rows rows) { return Doubles({rows.count, rows.length}, rows.data); }

/// Maps a vector, or each column of a matrix, from `given` values to `height` of them.
template <class Work>
Doubles by_columns(const Doubles& columns, Index given, Index height, const Work& work) {
  if (columns.ndim() < 1 || columns.ndim() > 2 || columns.shape(0) != given) {
    throw py::value_error("the columns have the wrong shape");
  }
  const Index count = columns.ndim() == 2 ? columns.shape(1) : 1;
  return filled(columns.ndim() == 2 ? Doubles({height, count}) : Doubles(height),
                [&](Out out) { work(view(columns), out, static_cast<int>(count)); });
}

void bind_reduced_space(py::module_& module) {
  using Space = ReducedSpace;
  py::class_<Space>(module, "ReducedSpace")
      .def(py::init<const ProgramRows&>(), py::keep_alive<1, 2>())
      .def("linearize",
           [](Space& self, py::handle gradient, py::handle jacobian) {
             const qp::Slopes at = slopes(self.program(), gradient, jacobian);
             const py::gil_scoped_release release;
             return self.linearize(at);
           })
      .def("refactor",
           [](Space& self, py::handle jacobian) {
             const Numbers entries = by_entry(linearized(self), jacobian);
             const py::gil_scoped_release release;
             return self.refactor(entries);
           })
      .def("residual",
           [](const Space& self, py::handle values) {
             const Numbers given = by_row(linearized(self), values);
             return filled(Doubles(std::ssize(given)), [&](Out out) { self.residual(given, out); });
           })
      .def("range_step",
           [](Space& self, const Doubles& residuals) {
             const ProgramRows& program = linearized(self);
             return by_columns(residuals, std::ssize(program.lower), program.structure.variables,
                               [&](Numbers in, Out out, int n) { self.range_step(in, out, n); });
           })
      .def("inequality_changes",
           [](const Space& self, const Doubles& steps) {
             return by_columns(
                 steps, linearized(self).structure.variables, self.normals().count,
                 [&](Numbers in, Out out, int n) { self.inequality_changes(in, out, n); });
           })
      .def("project",
           [](const Space& self, py::handle vector) {
             const Numbers given = by_variable(linearized(self), vector);
             return filled(Doubles(self.freedom()), [&](Out out) { self.project(given, out); });
           })
      .def("multipliers",
           [](Space& self, py::handle gradient, py::handle forces) {
             const Numbers slope = by_variable(linearized(self), gradient);
             const Numbers known = by_row(self.program(), forces);
             return filled(Doubles(std::ssize(known)),
                           [&](Out out) { self.multipliers(slope, known, out); });
           })
      .def("null_space", [](const Space& self) { return to_matrix(self.null_space()); })
      .def("normals", [](const Space& self) { return to_matrix(self.normals()); })
      .def("gradient", [](const Space& self) { return to_array(self.reduced_gradient()); })
      .def("watched", [](const Space& self) { return to_array(self.watched()); })
      .def("independent", [](const Space& self) { return to_array(self.independent()); })
      .def("basis_changes", &Space::basis_changes);
}

const ReducedSpace& current_space(const Subproblem& subproblem) {
  if (subproblem.lower.size() != subproblem.space.watched().size()) {
    throw py::value_error("the subproblem belongs to an earlier basis");
  }
  return subproblem.space;
}

py::tuple composed(const Subproblem& self, const Doubles& p, Numbers duals, Numbers range_part,
                   double radius, bool relaxed) {
  Doubles forces(std::ssize(self.values));
  const Out spread = writable(forces);
  qp::StepMeasures step{};
  const Doubles direction = filled(Doubles(std::ssize(range_part)), [&](Out out) {
    step = self.compose(view(p), duals, range_part, radius, relaxed, out, spread);
  });
  return py::make_tuple(p, direction, forces, step.length, step.slope, step.violation,
                        step.optimality, step.promise, step.range_work);
}

py::object solve_subproblem(const Subproblem& self, const qp::InverseFactor& factor,
                            py::handle cross, double radius) {
  const Index size = current_space(self).freedom();
  if (factor.size() != size) throw py::value_error("the factor has the wrong size");
  const Numbers shift = cross.is_none() ? Numbers() : vector_view(cross, size);
  std::vector<double> duals(self.lower.size());
  bool solved = false;
  const Doubles p = filled(Doubles(size), [&](Out out) {
    const qp::Poll poll = poll_signals(size, self.space.normals().count);
    solved = self.solve(factor, shift, radius, out, duals, poll);
  });
  if (!solved) return py::none();
  return composed(self, p, duals, self.range_step, radius, false);
}

void bind_subproblem(py::module_& module) {
  py::class_<Subproblem>(module, "Subproblem")
      .def(py::init([](ReducedSpace& space, py::handle values, py::handle forces) {
             const Numbers levels = by_row(linearized(space), values);
             const Numbers duals = by_row(space.program(), forces);
             const py::gil_scoped_release release;
             return std::make_unique<Subproblem>(space, levels, duals);
           }),
           py::keep_alive<1, 2>())
      .def("range_step", [](const Subproblem& self) { return to_array(self.range_step); })
      .def("limits",
           [](const Subproblem& self, double radius) {
             const Index count = std::ssize(current_space(self).watched());
             Doubles lower(count), upper(count);
             self.confine(radius, writable(lower), writable(upper));
             return py::make_tuple(lower, upper, to_array(self.active));
           })
      .def("solve", &solve_subproblem)
      .def("compose", [](const Subproblem& self, const Doubles& p, const Doubles& duals,
                         py::handle range_part, double radius) {
        view(p, current_space(self).freedom(), "p");
        return composed(self, p, view(duals, self.lower.size(), "duals"),
                        by_variable(self.space.program(), range_part), radius, true);
      });
}

}  // namespace

void bind_sqp_steps(py::module_& module) {
  bind_program_rows(module);
  bind_reduced_space(module);
  bind_subproblem(module);
  // NumPy takes several times as long on short vectors.
  module.def("largest", [](py::handle values) { return qp::largest(view(as_doubles(values))); });
}

}  // namespace dynopt::bindings
