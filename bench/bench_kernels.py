"""The C++ harness in bench/cpp, built and run with no Python in it."""

import os
import subprocess
import sys

from common import ROOT


def harness():
    """The harness named by DYNOPT_BENCH, or else a fresh build of it."""
    if "DYNOPT_BENCH" in os.environ:
        return os.environ["DYNOPT_BENCH"]
    build = ROOT / "build" / "bench"
    options = ["-DDYNOPT_PYTHON=OFF", "-DDYNOPT_BENCH=ON", f"-DPython_EXECUTABLE={sys.executable}"]
    for arguments in (["-S", ROOT, "-B", build, "-G", "Ninja", *options], ["--build", build]):
        subprocess.run(["cmake", *arguments], check=True, stdout=subprocess.DEVNULL)
    return build / "dynopt_bench"


def run():
    output = subprocess.run([harness()], check=True, capture_output=True, text=True).stdout
    return f"""## The kernels against the machine's peak

The CMake target `dynopt_bench`. The peak is that of multiply-adds held in registers; sparse and
interpreted kernels are bound by loads and branches long before it.

{output}"""


if __name__ == "__main__":
    print(run())
