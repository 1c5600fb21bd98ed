#include <chrono>

#include "bindings/bindings.hpp"
#include "shooting/shooter.hpp"
#include "shooting/sparse_product.hpp"

namespace dynopt::bindings {
namespace {

using namespace shooting;

/// Looks for Ctrl-C now and then, while the GIL is released.
class SignalWatch {
 public:
  void operator()() {
    if (++calls_ % 32 != 0) return;
    const auto now = std::chrono::steady_clock::now();
    if (now < next_) return;
    next_ = now + std::chrono::milliseconds(20);
    const py::gil_scoped_acquire lock;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  }

 private:
  unsigned calls_ = 0;
  std::chrono::steady_clock::time_point next_;
};

/// From an object with the attributes of `Plan`.
std::unique_ptr<Shooter> make_shooter(const py::object& source, int threads) {
  Plan plan;
  plan.models = source.attr("models").cast<std::vector<const integrate::TracedModel*>>();
  plan.options = source.attr("options").cast<integrate::Options>();
  plan.adjoint = source.attr("adjoint").cast<bool>();
  plan.slope_coarseness = source.attr("slope_coarseness").cast<double>();
  plan.curvature_coarseness = source.attr("curvature_coarseness").cast<double>();
  for (const auto& [name, member] : {std::pair{"states", &Plan::states},
                                     {"first_quadrature", &Plan::first_quadrature},
                                     {"quadratures", &Plan::quadratures}}) {
    plan.*member = source.attr(name).cast<int>();
  }
  for (const auto& [name, member] : {std::pair{"watched", &Plan::watched},
                                     {"first_piece", &Plan::first_piece},
                                     {"stages", &Plan::stages},
                                     {"live", &Plan::live},
                                     {"first_sample", &Plan::first_sample},
                                     {"first_seed", &Plan::first_seed},
                                     {"seed_inputs", &Plan::seed_inputs},
                                     {"seed_directions", &Plan::seed_directions}}) {
    plan.*member = to_vector(source.attr(name).cast<Ints>());
  }
  for (const auto& [name, member] : {std::pair{"spans", &Plan::spans},
                                     {"shares", &Plan::shares},
                                     {"seed_values", &Plan::seed_values},
                                     {"input_sizes", &Plan::input_sizes},
                                     {"input_centres", &Plan::input_centres}}) {
    plan.*member = to_vector(source.attr(name).cast<Doubles>());
  }
  return std::make_unique<Shooter>(std::move(plan), threads, SignalWatch());
}

Doubles blank(std::size_t size) { return Doubles(static_cast<py::ssize_t>(size)); }

/// The failure, the outputs, the ends, and the slopes if there is a rule.
py::tuple sweep(Shooter& shooter, const Doubles& parameters, const Doubles& starts,
                std::optional<Rule> rule, std::span<integrate::Trajectory> steps) {
  const Plan& plan = shooter.plan();
  const std::size_t pieces = plan.pieces(), segments = plan.segments();
  const Inputs inputs{view(parameters, pieces * plan.description().parameters, "parameters"),
                      view(starts, segments * plan.description().size, "starts")};
  Doubles outputs = blank(shooter.output_count()), ends = blank(inputs.starts.size());
  Doubles slopes = blank(rule ? shooter.slope_count() : 0);
  const std::array out{writable(outputs), writable(ends), writable(slopes)};
  Failure failure;
  {
    const py::gil_scoped_release unlocked;
    failure = rule ? shooter.differentiate(inputs, *rule, out[0], out[1], out[2])
                   : shooter.simulate(inputs, out[0], out[1], steps);
  }
  const py::object blamed =
      failure.piece < 0 ? py::none() : py::object(py::make_tuple(failure.piece, failure.outcome));
  return py::make_tuple(blamed, outputs, ends, slopes);
}

py::tuple trace(Shooter& shooter, const Doubles& parameters, const Doubles& starts) {
  std::vector<integrate::Trajectory> steps(shooter.plan().pieces());
  for (integrate::Trajectory& own : steps) own.dense = true;
  const py::tuple result = sweep(shooter, parameters, starts, std::nullopt, steps);
  std::vector<int> counts;
  std::vector<double> times, coefficients;
  for (integrate::Trajectory& own : steps) {
    counts.push_back(static_cast<int>(own.times.size()));
    times.insert(times.end(), own.times.begin(), own.times.end());
    coefficients.insert(coefficients.end(), own.coefficients.begin(), own.coefficients.end());
    own = {};
  }
  return py::make_tuple(result, to_array(counts), to_array(times), to_array(coefficients));
}

py::tuple pull_back(Shooter& shooter, const Doubles& weights, bool second) {
  const Plan& plan = shooter.plan();
  const std::size_t width = second ? shooter.width() : 0, pieces = plan.pieces();
  Doubles adjoints = blank(pieces * plan.states), hessians = blank(plan.segments() * width * width);
  const auto given = view(weights, shooter.output_count(), "weights");
  const std::array out{writable(adjoints), writable(hessians)};
  {
    const py::gil_scoped_release unlocked;
    shooter.pull_back(given, out[0], out[1]);
  }
  return py::make_tuple(adjoints, hessians);
}

Doubles multiply(SparseProduct& product, const Doubles& left, const Doubles& right) {
  const auto a = view(left, product.left_entries(), "left");
  const auto b = view(right, product.right_entries(), "right");
  Doubles result = blank(product.rows.size());
  const auto out = writable(result);
  {
    const py::gil_scoped_release unlocked;
    product.multiply(a, b, out);
  }
  return result;
}

}  // namespace

void bind_shooting(py::module_& module) {
  py::class_<Shooter>(module, "Shooter")
      .def(py::init(&make_shooter), py::keep_alive<1, 2>())
      .def("sweep",
           [](Shooter& shooter, const Doubles& parameters, const Doubles& starts, int rule) {
             if (rule > static_cast<int>(Rule::kExponential)) throw py::value_error("no such rule");
             const auto chosen = rule < 0 ? std::nullopt : std::optional(static_cast<Rule>(rule));
             return sweep(shooter, parameters, starts, chosen, {});
           })
      .def("trace", trace)
      .def("pull_back", pull_back)
      .def("steps", [](const Shooter& shooter) { return shooter.counts().steps; });

  py::class_<SparseProduct>(module, "SparseProduct")
      .def(py::init([](const Ints& left_rows, const Ints& left_columns, const Ints& right_rows,
                       const Ints& right_columns, bool lower) {
        const Triplets left{view(left_rows), view(left_columns)};
        const Triplets right{view(right_rows), view(right_columns)};
        const py::gil_scoped_release unlocked;
        return SparseProduct(left, right, lower);
      }))
      .def_property_readonly("rows", [](const SparseProduct& p) { return to_array(p.rows); })
      .def_property_readonly("columns", [](const SparseProduct& p) { return to_array(p.columns); })
      .def("multiply", multiply);
}

}  // namespace dynopt::bindings
