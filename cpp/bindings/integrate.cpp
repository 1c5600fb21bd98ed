#include <chrono>

#include "bindings/graph_access.hpp"
#include "integrate/integrator.hpp"
#include "integrate/traced_system.hpp"

namespace dynopt::bindings {
namespace {

using namespace integrate;

/// Calls `function(t, y, y')` in Python and copies its `count` values.
void call_back(const py::object& function, const Point& point, int size, double* values,
               int count) {
  const py::gil_scoped_acquire lock;
  const Doubles result = function(point.t, Doubles(size, point.y), Doubles(size, point.slope));
  std::ranges::copy(view(result, count, "the function's result"), values);
}

struct CallbackModel {
  Description description;
  py::object residual, jacobian;
};

class CallbackSystem final : public System {
 public:
  explicit CallbackSystem(const CallbackModel& model) : System(model.description), model_(model) {}

  void residual(std::span<const Point> points, double* values) override {
    evaluate(model_.residual, points, values, description.size);
  }
  void jacobian(std::span<const Point> points, double* values) override {
    evaluate(model_.jacobian, points, values, description.jacobian.entries());
  }

 private:
  void evaluate(const py::object& function, std::span<const Point> points, double* values,
                int count) const {
    for (std::size_t k = 0; k < points.size(); ++k) {
      call_back(function, points[k], description.size, values + k * count, count);
    }
  }

  const CallbackModel& model_;
};

Pattern pattern_from(const Ints& starts, const Ints& columns) {
  Pattern pattern{to_vector(starts), to_vector(columns)};
  const auto in_range = [&](int column) { return column >= 0 && column < 2 * pattern.rows(); };
  if (pattern.rows() < 1 || pattern.starts.front() != 0 ||
      !std::ranges::is_sorted(pattern.starts) || pattern.starts.back() != pattern.entries() ||
      !std::ranges::all_of(pattern.columns, in_range)) {
    throw py::value_error("not a sparsity pattern");
  }
  return pattern;
}

CallbackModel make_callback_model(py::object residual, py::object jacobian, const Ints& starts,
                                  const Ints& columns, bool is_explicit) {
  Description description;
  description.jacobian = pattern_from(starts, columns);
  description.size = description.jacobian.rows();
  description.is_explicit = is_explicit;
  description.structure = analyze(description.jacobian);
  description.lower.assign(description.size, -kInfinity);
  description.upper.assign(description.size, kInfinity);
  return {std::move(description), std::move(residual), std::move(jacobian)};
}

std::vector<double> sized(const Doubles& array, std::size_t size, const char* name) {
  view(array, size, name);
  return to_vector(array);
}

TracedModel make_traced_model(Graph& graph, Node time, const Ints& variables, const Ints& slopes,
                              const Ints& parameters, const Ints& varying, const Ints& residuals,
                              const Doubles& lower, const Doubles& upper) {
  for (const Ints* nodes : {&variables, &slopes, &parameters, &residuals}) checked(graph, *nodes);
  const std::size_t size = variables.size();
  view(slopes, size, "slopes");
  view(residuals, size, "residuals");

  return {graph,
          {checked(graph, time), to_vector(variables), to_vector(slopes), to_vector(parameters),
           to_vector(residuals), to_vector(varying), sized(lower, size, "lower"),
           sized(upper, size, "upper")}};
}

/// Lets Ctrl-C through every few milliseconds, while the GIL is released.
std::function<void()> interrupt_poll() {
  using Clock = std::chrono::steady_clock;
  return [calls = 0U, last = Clock::now()]() mutable {
    if (++calls % 16 != 0 || Clock::now() - last < std::chrono::milliseconds(20)) return;
    last = Clock::now();
    const py::gil_scoped_acquire lock;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  };
}

/// Gives a vector to NumPy without a copy.
Doubles release(std::vector<double>&& values) {
  auto* kept = new std::vector<double>(std::move(values));
  const py::capsule owner(kept, [](void* p) { delete static_cast<std::vector<double>*>(p); });
  return Doubles(static_cast<py::ssize_t>(kept->size()), kept->data(), owner);
}

/// One integration: Python sets the request, calls a `run` method and reads the results.
struct Run {
  Options options;
  Task task;
  Doubles state, slope, parameters, times, lengths, seeds, sensitivities, direction_sizes;
  Ints output_rows;
  bool keeps_steps = true;
  py::object event_function;
  std::vector<std::pair<int, int>> event_kinds;

  Outcome outcome;
  Trajectory trajectory;
  std::vector<double> final_state, final_sensitivities, outputs, output_sensitivities;
  std::vector<int> piece_ends;
  std::vector<Events::Occurrence> occurrences;
  int degree = 0;

  Events::Functions event_functions(int size) const {
    const int count = static_cast<int>(event_kinds.size());
    if (!py::isinstance<Tape>(event_function)) {
      return [this, size, count](const Point& point, double* values) {
        call_back(event_function, point, size, values, count);
      };
    }
    const auto& tape = event_function.cast<const Tape&>();
    if (tape.inputs() != 1 + 2 * size || tape.outputs() != count) {
      throw py::value_error("the events' tape has the wrong shape");
    }
    return [runner = std::make_shared<TapeRunner>(tape), size](const Point& point, double* values) {
      *runner->input(0) = point.t;
      std::copy_n(point.y, size, runner->input(1));
      std::copy_n(point.slope, size, runner->input(1 + size));
      runner->run();
      runner->read(values);
    };
  }

  void fill_task(const Description& description) {
    const std::size_t size = description.size, directions = direction_sizes.size();
    const std::size_t pieces = std::max<std::size_t>(lengths.size(), 1);
    task.state = final_state = sized(state, size, "state");
    task.sensitivities = final_sensitivities =
        sized(sensitivities, size * directions, "sensitivities");
    task.slope = view(slope, slope.size() > 0 ? size : 0, "slope");
    task.parameters = view(parameters, pieces * description.parameters, "parameters");
    task.parameter_seeds = view(seeds, description.varying.size() * directions, "seeds");
    task.direction_sizes = view(direction_sizes);
    task.times = view(times);
    task.output_rows = view(output_rows);
    for (const std::size_t row : task.output_rows) {
      if (row >= size) throw py::index_error("no such variable");
    }
    outputs.resize(task.times.size() * task.output_width(description.size));
    output_sensitivities.resize(outputs.size() * directions);
    task.outputs = outputs;
    task.output_sensitivities = output_sensitivities;
    task.trajectory = keeps_steps ? &trajectory : nullptr;
  }

  void run(System& system) {
    const int size = system.description.size;
    fill_task(system.description);
    std::vector<Events::Kind> kinds(event_kinds.size());
    std::ranges::transform(event_kinds, kinds.begin(),
                           [](auto kind) { return Events::Kind{kind.first, kind.second}; });
    Events events(kinds.empty() ? nullptr : event_functions(size), kinds, size);
    task.events = kinds.empty() ? nullptr : &events;
    options.poll = interrupt_poll();
    const std::span<const double> pieces = view(lengths);
    const py::gil_scoped_release unlocked;
    Integrator integrator(system, options, static_cast<int>(task.direction_sizes.size()));
    degree = integrator.degree();
    outcome = pieces.empty() ? integrator.integrate(task)
                             : integrate_pieces(integrator, task, pieces, piece_ends);
    outputs.resize(outcome.outputs * task.output_width(size));
    output_sensitivities.resize(outputs.size() * task.direction_sizes.size());
    occurrences = std::move(events.occurrences);
  }
};

void bind_models(py::module_& module) {
  py::class_<Description>(module, "Description")
      .def_readonly("is_explicit", &Description::is_explicit)
      .def_property_readonly("is_regular",
                             [](const Description& d) {
                               return d.structure.regular && d.structure.spare_variable < 0;
                             })
      .def_property_readonly("index",
                             [](const Description& d) { return to_array(d.structure.index); })
      .def_property_readonly("spare", [](const Description& d) {
        return std::pair(d.structure.spare_equation, d.structure.spare_variable);
      });
  py::class_<TracedModel>(module, "TracedModel")
      .def(py::init(&make_traced_model))
      .def_readonly("description", &TracedModel::description)
      .def_readonly("switch_sources", &TracedModel::switch_sources);
  py::class_<CallbackModel>(module, "CallbackModel")
      .def(py::init(&make_callback_model))
      .def_readonly("description", &CallbackModel::description);
}

void bind_outcome(py::module_& module) {
  py::class_<Outcome>(module, "Outcome")
      .def_property_readonly("status", [](const Outcome& o) { return static_cast<int>(o.status); })
      .def_readonly("time", &Outcome::time)
      .def_readonly("equation", &Outcome::equation)
      .def_readonly("variable", &Outcome::variable)
      .def_readonly("value", &Outcome::value)
      .def_property_readonly("counts", [](const Outcome& outcome) {
        const Counts& c = outcome.counts;
        return py::dict(py::arg("steps") = c.steps, py::arg("rejected") = c.rejected,
                        py::arg("residuals") = c.residuals, py::arg("jacobians") = c.jacobians,
                        py::arg("factorizations") = c.factorizations,
                        py::arg("switches") = c.switches);
      });
}

Options make_options(int method, const Doubles& rtol, const Doubles& atol, double peak_share,
                     int max_order, std::int64_t max_attempts) {
  if (method < 0 || method > static_cast<int>(Method::kDormandPrince)) {
    throw py::value_error("no such method");
  }
  Options options;
  options.method = static_cast<Method>(method);
  options.rtol = to_vector(rtol);
  options.atol = to_vector(atol);
  options.peak_share = peak_share;
  options.max_order = max_order;
  options.max_attempts = max_attempts;
  return options;
}

void bind_run(py::module_& module) {
  py::class_<Options>(module, "Options")
      .def(py::init(&make_options))
      .def_readwrite("sensitivity_slack", &Options::sensitivity_slack);
  py::class_<Run>(module, "Run")
      .def(py::init([](const Options& options, double start, double end, double first_step,
                       double max_step, bool dense) {
        Run run;
        run.options = options;
        run.task.start = start;
        run.task.end = end;
        run.task.first_step = first_step;
        run.task.max_step = max_step;
        run.trajectory.dense = dense;
        return run;
      }))
      .def_readwrite("state", &Run::state)
      .def_readwrite("slope", &Run::slope)
      .def_readwrite("parameters", &Run::parameters)
      .def_readwrite("times", &Run::times)
      .def_readwrite("output_rows", &Run::output_rows)
      .def_readwrite("lengths", &Run::lengths)
      .def_readwrite("seeds", &Run::seeds)
      .def_readwrite("sensitivities", &Run::sensitivities)
      .def_readwrite("direction_sizes", &Run::direction_sizes)
      .def("pad_polynomials", [](Run& run, unsigned columns) { run.trajectory.padding = columns; })
      .def_readwrite("keeps_steps", &Run::keeps_steps)
      .def_readwrite("event_function", &Run::event_function)
      .def_readwrite("event_kinds", &Run::event_kinds)
      .def("execute",
           [](Run& run, const TracedModel& model) {
             TracedSystem system(model);
             run.run(system);
           })
      .def("execute",
           [](Run& run, const CallbackModel& model) {
             CallbackSystem system(model);
             run.run(system);
           })
      .def_readonly("outcome", &Run::outcome)
      .def_readonly("degree", &Run::degree)
      .def("piece_ends", [](const Run& run) { return to_array(run.piece_ends); })
      .def("final",
           [](const Run& run) {
             return py::make_tuple(to_array(run.final_state), to_array(run.final_sensitivities));
           })
      .def("take_outputs",
           [](Run& run) {
             return py::make_tuple(release(std::move(run.outputs)),
                                   release(std::move(run.output_sensitivities)));
           })
      .def("take_steps",
           [](Run& run) {
             Trajectory& steps = run.trajectory;
             return py::make_tuple(release(std::move(steps.times)),
                                   release(std::move(steps.states)),
                                   release(std::move(steps.coefficients)));
           })
      .def("occurrences", [](const Run& run) {
        py::list list;
        for (const auto& one : run.occurrences) {
          list.append(py::make_tuple(one.event, one.time, to_array(one.state)));
        }
        return list;
      });
}

}  // namespace

void bind_integrate(py::module_& module) {
  bind_models(module);
  bind_outcome(module);
  bind_run(module);
}

}  // namespace dynopt::bindings
