// Runs the tests whose names contain the first argument, or all of them.
#include <cstdio>
#include <cstring>

#include "check.hpp"

int main(int argc, char** argv) {
  int passed = 0;
  int failed = 0;
  for (const auto* test : dynopt::test::Test::all()) {
    if (argc > 1 && std::strstr(test->name, argv[1]) == nullptr) continue;
    try {
      test->body();
      ++passed;
    } catch (const std::exception& error) {
      std::printf("FAILED %s: %s\n", test->name, error.what());
      ++failed;
    }
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed == 0 ? 0 : 1;
}
