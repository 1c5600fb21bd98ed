#pragma once
#include <cstdlib>
#include <string>
inline double knob(const char* name, double value) {
  static const bool on = std::getenv("K_ON") != nullptr;
  if (!on) return value;
  const char* text = std::getenv((std::string("K_") + name).c_str());
  return text != nullptr ? std::atof(text) : value;
}
