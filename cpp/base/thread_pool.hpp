// Loops over lasting worker threads.
#pragma once

#include <functional>

namespace dynopt {

/// Calls `body(index, worker)` for each index in [0, count), on at most `threads` threads of which
/// the caller's is worker 0. Calls that overlap have different workers, all below `threads`.
///
/// If bodies throw, indices not yet begun are skipped and the exception of the lowest index is
/// rethrown. It may be called from several threads at once, from a body, and after a fork.
void parallel_for(int count, int threads, const std::function<void(int, int)>& body);

}  // namespace dynopt
