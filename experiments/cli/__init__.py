"""The `casino` command. Each command imports what it needs when it runs, so that --help is quick."""

import inspect
import io
import os
import re
import sys
from collections.abc import Callable, Sequence

from cyclopts import App, Group, Parameter
from cyclopts.exceptions import CycloptsError

from experiments.cli import course, learning, options, theory

Command = Callable[..., int | None]
COMMANDS: dict[str, tuple[Command, ...]] = {
    "Train and compare agents": (learning.compare, learning.train, learning.sweep, learning.suite),
    "Score a policy of your own": (learning.evaluate, learning.diagnose),
    "Compute the right answer": (theory.solve, theory.embed, theory.value, theory.entry),
    "Teach a class": (course.play, course.assignment, course.grade),
    "Measure this library": (learning.bench,),
}


def _version() -> str:
    from importlib.metadata import version

    return version("casino-env")


def _join_help_lines(documented: object) -> None:
    """Join the lines of each argument's description, since --help wraps them to its own width."""
    documented.__doc__ = re.sub(r"\n {8}", " ", inspect.cleandoc(documented.__doc__ or ""))


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0, 1 if a run or a lone submission failed, or 2 for bad input."""
    app = App(
        name="casino",
        help="Reinforcement learning under prospect theory, where the right answer is known.",
        version=_version,
        help_format="plaintext",
        default_parameter=Parameter(negative=()),
        group_arguments=Group("Arguments", sort_key=-1),
        group_parameters=Group("Options", sort_key=0),
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    _join_help_lines(options.Casino)
    _join_help_lines(options.FiniteGame)
    for place, (job, commands) in enumerate(COMMANDS.items()):
        group = Group(job, sort_key=place)
        for order, command in enumerate(commands):
            _join_help_lines(command)
            app.command(command, group=group, sort_key=order)
    app["--help"].group = app["--version"].group = Group("Options", sort_key=len(COMMANDS))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Not every console has Greek letters.
    try:
        status = app(arguments, exit_on_error=False, print_error=False) or 0
        sys.stdout.flush()
        return status
    except CycloptsError as error:
        message = f"{error} See --help."
    except KeyboardInterrupt:
        print("\ninterrupted; finished runs and checkpoints are kept", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python complains again at exit.
        return 1
    except OSError as error:
        message = (
            f"{error.filename or 'a file'}: {error.strerror or error}; "
            "check the path, its permissions and the disk"
        )
    except ValueError as error:
        from casino_env import CasinoError

        if not isinstance(error, CasinoError):
            raise
        message = str(error)
    print(f"error: {message}", file=sys.stderr)
    return 2
