#include "nlp/rollout.hpp"

#include <algorithm>

#include "bindings/bindings.hpp"

namespace dynopt::bindings {
namespace {

Doubles roll_out(const Tape& tape, int states, int first_rate, const Ints& rows,
                 const Ints& columns, const Doubles& lower, const Doubles& upper,
                 const Doubles& times, const Doubles& table) {
  const auto size = lower.size();
  const auto outside = [size](int row) { return row < 0 || row >= size; };
  if (states < 0 || states > size || first_rate < size || first_rate + states > tape.inputs() ||
      times.size() == 0 || size + rows.size() != tape.outputs() ||
      std::ranges::any_of(view(rows), outside)) {
    throw py::value_error("the system does not fit its tape");
  }
  const Rollout::System system{tape,
                               states,
                               first_rate,
                               view(rows),
                               view(columns, rows.size(), "columns"),
                               view(lower),
                               view(upper, size, "upper")};
  view(table, times.size() * tape.inputs(), "table");
  std::vector<double> result = to_vector(table);
  int reached = 0;
  {
    const py::gil_scoped_release unlocked;
    reached = Rollout(system).run(view(times), result);
  }
  return Doubles({reached, tape.inputs()}, result.data());
}

}  // namespace

void bind_rollout(py::module_& module) { module.def("roll_out", roll_out); }

}  // namespace dynopt::bindings
