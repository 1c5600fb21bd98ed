"""`dynopt run`: finds a problem, solves it as the options say, and writes the results."""

import argparse
import difflib
import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dynopt_cpp as dy
from dynopt_cpp.extras import need

INTERRUPTED = 130
_SOLVERS = {
    "interior-point": "InteriorPoint",
    "reduced-sqp": "ReducedSQP",
    "sqp": "SQP",
    "ssqp": "SSQP",
}
_METHODS = {  # the class, and the options that it takes
    "collocation": ("Collocation", ("elements", "points", "scheme", "accuracy")),
    "single-shooting": ("SingleShooting", ("intervals",)),
    "multiple-shooting": ("MultipleShooting", ("intervals",)),
}
_INTERVALS = 20
_PICTURES = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("problem", help="an example's name, or a Python file with a dy.Problem or a build() of one")
    add("--method", choices=_METHODS, help="default: collocation")
    add("--solver", choices=_SOLVERS, help="default: interior-point")
    add("--elements", type=int, metavar="N", help="a fixed mesh of N elements")
    add("--points", type=int, metavar="K", help="collocation points in each element")
    add("--scheme", choices=("radau", "legendre"))
    add("--accuracy", type=float, help="the relative error to which the mesh adapts")
    add("--intervals", type=int, metavar="N", help=f"for shooting (default: {_INTERVALS})")
    add("--set", type=_constant, action="append", metavar="NAME=VALUE", help="change a constant")
    add("--tol", type=float, help="the optimizer's tolerance")
    add("--max-iter", type=int, metavar="N")
    add("--time-limit", type=float, metavar="SECONDS")
    add("--verbose", action="store_true", help="print each iteration")
    add("--plot", type=_picture, metavar="FILE", help="save a figure: .png, .pdf or .svg")
    add("--output", type=new_file, metavar="FILE", help="save a .csv table, or a file for dy.load")


def run(options: argparse.Namespace) -> int:
    """Solve, print the summary and save what was asked for, also after a failure."""
    if options.plot:
        need("matplotlib", "plot")
    arguments = _solve_arguments(options)
    found = _find(options.problem)
    if isinstance(found, dy.Problem):
        result = found.solve(**arguments)
    elif arguments or options.output:
        raise dy.ModelError(f"{options.problem} is a fit, and takes no option but --plot")
    else:
        result = found()
    print(result)
    if options.output:
        (result.to_csv if options.output.suffix.lower() == ".csv" else result.save)(options.output)
        print(f"saved {options.output}")
    if options.plot:
        result.plot(path=options.plot)
        print(f"saved {options.plot}")
    return INTERRUPTED if result.status == "interrupted" else 0 if result.success else 1


def new_file(text: str) -> Path:
    """A path to write to, checked before the work that it is to hold."""
    path = Path(text)
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"{path} is a directory")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no directory {path.parent}")
    return path


def _picture(text: str) -> Path:
    if Path(text).suffix.lower() not in _PICTURES:
        raise argparse.ArgumentTypeError(f"{text} must end in one of {', '.join(_PICTURES)}")
    return new_file(text)


def _constant(text: str) -> tuple[str, float | list[float]]:
    name, _, numbers = text.rpartition("=")
    try:
        values = [float(number) for number in numbers.split(",")]
    except ValueError:
        values = []
    if not name or not values:
        raise argparse.ArgumentTypeError(f"write NAME=1.5, or NAME=1,2 for a vector, not {text}")
    return name, values[0] if len(values) == 1 else values


def _solve_arguments(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `solve` that the options set, over an example's own."""
    from dynopt_cpp.examples.catalogue import SETTINGS

    arguments = {
        "method": _method(options),
        "solver": getattr(dy, _SOLVERS[options.solver])() if options.solver else None,
        "constants": dict(options.set) if options.set else None,
        "tol": options.tol,
        "max_iter": options.max_iter,
        "time_limit": options.time_limit,
        "verbose": options.verbose or None,
    }
    given = {name: value for name, value in arguments.items() if value is not None}
    if given.keys() & {"method", "solver"}:
        return given
    return SETTINGS.get(options.problem.replace("_", "-"), {}) | given


def _method(options: argparse.Namespace) -> Any:
    chosen = options.method or ("single-shooting" if options.solver == "ssqp" else "collocation")
    kind, known = _METHODS[chosen]
    given = {
        name: value
        for _, names in _METHODS.values()
        for name in names
        if (value := getattr(options, name)) is not None
    }
    if foreign := sorted(given.keys() - known):
        raise dy.ModelError(f"--{foreign[0]} does not go with --method {chosen}")
    if "intervals" in known:
        given.setdefault("intervals", _INTERVALS)
    return getattr(dy, kind)(**given) if given or options.method else None


def _find(name: str) -> "dy.Problem | Callable[[], Any]":
    """The problem of a file or an example, or the function that makes an example's fit."""
    from dynopt_cpp.examples.catalogue import catalogue

    path = Path(name)
    if path.suffix == ".py":
        return _read_model(path)
    examples = catalogue()
    module = examples.get(name.replace("_", "-"))
    if module is None:
        close = difflib.get_close_matches(name, examples, 1)
        advice = f"did you mean {close[0]}?" if close else "see dynopt list, or give a .py file"
        raise dy.ModelError(f"there is no example {name!r}; {advice}")
    return module.build() if hasattr(module, "build") else module.fit


def _read_model(path: Path) -> "dy.Problem":
    if not path.is_file():
        raise dy.ModelError(f"there is no file {path}")
    sys.path.insert(0, str(path.resolve().parent))  # for its imports, as Python does for a script
    try:
        names = runpy.run_path(str(path), run_name=path.stem)
        if callable(names.get("build")):
            names = {"build()": names["build"]()}
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise dy.ModelError(f"{place}: {type(error).__name__}: {error}") from error
    problems = {id(p): name for name, p in names.items() if isinstance(p, dy.Problem)}
    if len(problems) != 1:
        has = f"several problems ({', '.join(problems.values())})" if problems else "no problem"
        raise dy.ModelError(
            f"{path} has {has}; it needs one dy.Problem at its top level, or a function build() "
            "that returns one"
        )
    return names[problems.popitem()[1]]
