// Marks a loop whose iterations touch different elements, so that it needs no check for overlap.
#pragma once

#if defined(__clang__)
#define DYNOPT_INDEPENDENT
#else
#define DYNOPT_INDEPENDENT _Pragma("GCC ivdep")
#endif
