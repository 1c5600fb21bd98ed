"""The `dynopt` command.

The exit status is 0 on success, 1 if a solve fails, 2 for faulty input and 130 after Ctrl-C.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import dynopt_cpp as dy
from dynopt_cpp import cli_run

_BROKEN_PIPE = 141  # what a shell reports for SIGPIPE


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dy.ConvergenceWarning)  # the output says the same
            status = int(options.action(options))
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # the reader has had enough, and Python's last flush must not complain
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (dy.ModelError, dy.DataError, OSError, ImportError) as error:
        print(f"dynopt: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("dynopt: interrupted", file=sys.stderr)
        return cli_run.INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dynopt", description=dy.__doc__)
    parser.add_argument("--version", action="version", version=f"dynopt-cpp {dy.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{list,run,papers}")
    commands.add_parser("list", help="show the examples").set_defaults(action=_list)

    run = commands.add_parser("run", help="solve an example or a model file")
    cli_run.add_arguments(run)
    run.set_defaults(action=cli_run.run)

    papers = commands.add_parser("papers", help="recompute the tables of the five papers")
    papers.add_argument("names", nargs="*", metavar="PAPER", help="such as biegler (default: all)")
    papers.add_argument("--output", type=cli_run.new_file, metavar="FILE", help="write Markdown")
    papers.set_defaults(action=_papers)
    return parser


def _list(_: argparse.Namespace) -> int:
    from dynopt_cpp.examples.catalogue import catalogue

    examples = catalogue()
    width = max(map(len, examples))
    for name, module in examples.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        print(f"{name:<{width}}  {summary}")
    return 0


def _papers(options: argparse.Namespace) -> int:
    from dynopt_cpp.papers.report import Report

    report, parts = Report(options.names), []
    for part in report.parts():
        print(part, end="\n\n", flush=True)
        parts.append(part)
    if options.output:
        Path(options.output).write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return 1 if report.misses else 0
