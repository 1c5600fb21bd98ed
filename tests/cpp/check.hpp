// A test registry small enough to build quickly under the sanitizers.
#pragma once

#include <cmath>
#include <source_location>
#include <stdexcept>
#include <string>
#include <vector>

namespace dynopt::test {

/// Declare one at file scope: `const Test name("what holds", [] { ... });`
struct Test {
  Test(const char* title, void (*run)()) : name(title), body(run) { all().push_back(this); }
  static std::vector<const Test*>& all() {
    static std::vector<const Test*> tests;
    return tests;
  }
  const char* name;
  void (*body)();
};

inline void check(bool holds, const std::string& detail = "",
                  std::source_location where = std::source_location::current()) {
  if (holds) return;
  throw std::runtime_error(std::string(where.file_name()) + ":" + std::to_string(where.line()) +
                           " " + detail);
}

inline void check_near(double value, double wanted, double tolerance,
                       std::source_location where = std::source_location::current()) {
  check(std::abs(value - wanted) <= tolerance,
        "got " + std::to_string(value) + ", wanted " + std::to_string(wanted), where);
}

}  // namespace dynopt::test
