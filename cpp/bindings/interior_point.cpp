#include "nlp/interior_point.hpp"

#include <chrono>

#include "bindings/bindings.hpp"

namespace dynopt::bindings {
namespace {

/// A program whose functions are those of a Python object.
class PythonProgram : public Nlp {
 public:
  explicit PythonProgram(py::object program) : program_(std::move(program)) {
    structure = program_.attr("structure").cast<NlpStructure>();
  }

  double values(std::span<const double> x, std::span<double> rows) override {
    const py::gil_scoped_acquire lock;
    const py::tuple result = program_.attr("values")(to_array(x));
    copy(result[1], rows);
    return result[0].cast<double>();
  }

  void derivatives(std::span<const double> x, std::span<const double> multipliers, double weight,
                   const Derivatives& out) override {
    const py::gil_scoped_acquire lock;
    const py::tuple result = program_.attr("derivatives")(to_array(x));
    copy(result[0], out.gradient);
    copy(result[1], out.jacobian);
    if (!out.hessian.empty())
      copy(program_.attr("hessian")(to_array(x), to_array(multipliers), weight), out.hessian);
  }

 private:
  static void copy(const py::object& from, std::span<double> to) {
    const auto array = from.cast<Doubles>();
    std::ranges::copy(view(array, to.size(), "a program's result"), to.begin());
  }

  py::object program_;
};

/// Calls the user's monitor, and now and then looks for Ctrl-C, which stops the run the same way.
class Watcher {
 public:
  explicit Watcher(const py::object& monitor) : monitor_(&monitor), wanted_(!monitor.is_none()) {}

  bool operator()(int iteration, const LogLine& line, std::span<const double> x) {
    const auto now = std::chrono::steady_clock::now();
    if (!wanted_ && now - last_look_ < std::chrono::milliseconds(30)) return false;
    last_look_ = now;
    const py::gil_scoped_acquire lock;
    try {
      if (PyErr_CheckSignals() != 0) throw py::error_already_set();
      const py::tuple figures =
          py::make_tuple(line.objective, line.violation, line.optimality, line.step);
      return wanted_ && py::bool_((*monitor_)(iteration, figures, to_array(x)));
    } catch (const py::error_already_set& error) {
      if (!error.matches(PyExc_KeyboardInterrupt)) throw;
      return true;
    }
  }

 private:
  const py::object* monitor_;
  bool wanted_;
  std::chrono::steady_clock::time_point last_look_ = std::chrono::steady_clock::now();
};

/// An array that takes over the vector's memory.
Doubles adopt(Vector& values) {
  auto owner = std::make_unique<Vector>(std::move(values));
  const py::capsule keeper(owner.get(), [](void* kept) { delete static_cast<Vector*>(kept); });
  const Vector* kept = owner.release();
  return Doubles(std::ssize(*kept), kept->data(), keeper);
}

struct Engine {
  explicit Engine(Nlp& program) : nlp(program), method(program) {}
  Nlp& nlp;
  InteriorPoint method;
};

py::dict minimize(Engine& engine, const Doubles& x, const std::optional<Doubles>& multipliers,
                  double tolerance, int max_iterations, double seconds, int threads, bool cautious,
                  double growth, const py::object& monitor) {
  static constexpr const char* kNames[] = {"optimal",    "infeasible",       "unbounded",
                                           "stalled",    "evaluation_error", "iteration_limit",
                                           "time_limit", "interrupted",      "outgrown"};
  const NlpStructure& s = engine.nlp.structure;
  if (std::ssize(engine.nlp.lower) != s.variables || std::ssize(engine.nlp.upper) != s.variables ||
      std::ssize(engine.nlp.row_lower) != s.constraints ||
      std::ssize(engine.nlp.row_upper) != s.constraints) {
    throw py::value_error("the program's bounds are not set");
  }
  const auto start = view(x, s.variables, "x");
  const auto duals =
      multipliers ? view(*multipliers, s.constraints, "multipliers") : std::span<const double>();
  const InteriorPointOptions options{tolerance, max_iterations, seconds,         threads,
                                     cautious,  growth,         Watcher(monitor)};
  InteriorPointResult result;
  try {
    const py::gil_scoped_release unlocked;
    result = engine.method.minimize(start, duals, options);
  } catch (const py::error_already_set& error) {  // Ctrl-C inside an external function
    if (!error.matches(PyExc_KeyboardInterrupt)) throw;
    result = engine.method.abandon();
  }
  const Doubles log({std::ssize(result.log), std::ptrdiff_t{4}},
                    reinterpret_cast<const double*>(result.log.data()));
  using namespace py::literals;
  return py::dict("status"_a = kNames[static_cast<int>(result.status)], "x"_a = adopt(result.x),
                  "multipliers"_a = adopt(result.multipliers),
                  "bound_multipliers"_a = adopt(result.bound_multipliers),
                  "iterations"_a = result.iterations, "log"_a = log,
                  "stats"_a = py::dict("restorations"_a = result.restorations,
                                       "stagewise_factorizations"_a = result.counts.stagewise,
                                       "pivoted_factorizations"_a = result.counts.pivoted,
                                       "refinements"_a = result.counts.refinements));
}

}  // namespace

void bind_interior_point(py::module_& module) {
  py::class_<PythonProgram, Nlp>(module, "PythonProgram", py::dynamic_attr())
      .def(py::init<py::object>());
  // An engine is kept on its program, and must not be used without it.
  py::class_<Engine>(module, "Engine").def(py::init<Nlp&>()).def("minimize", minimize);
}

}  // namespace dynopt::bindings
