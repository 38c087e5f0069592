"""What every command does around its call of the library: talk, print, and choose an exit status."""

import errno
import inspect
import json
from collections.abc import Callable, Mapping
from typing import Any

import typer

from fcscale import __version__
from fcscale.errors import FcscaleError, InputError
from fcscale_cli import options
from fcscale_cli.console import printable, talking, tell
from fcscale_cli.help import Command, Program

Result = Mapping[str, Any]
FAILED, BAD_INPUT = 1, 2

app = typer.Typer(
    cls=Program,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # importing rich would double the time of --help
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"fcscale {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, help="Show the version."
    ),
) -> None:
    """Cluster diffusion MRI streamlines, measure the same bundles in a cohort, and test them.

    Try `fcscale demo` first.
    """


def _failure(error: BaseException) -> tuple[str, int]:
    if isinstance(error, FcscaleError):
        return str(error), BAD_INPUT if isinstance(error, InputError) else FAILED
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = " Make room, and run the same command again." if full else ""
        return f"{where}{error.strerror or error}.{advice}", FAILED
    if isinstance(error, MemoryError):
        return (
            "Out of memory. Try fewer --workers, a --memory-limit or a smaller --chunk-size.",
            FAILED,
        )
    return "Interrupted. The same command resumes where it can.", FAILED


def command(
    summary: Callable[[Result], str], *flags: inspect.Parameter, answers: bool = False
) -> Callable[[Callable[..., Result]], None]:
    """Register a function, with these flags as its keyword arguments.

    `answers` marks a command whose text is its purpose, which --quiet therefore still prints.
    """

    def register(function: Callable[..., Result]) -> None:
        def run(**given: Any) -> None:
            quiet, as_json = given.pop("quiet"), given.pop("json")
            try:
                with talking(quiet):
                    result = function(**given)
            except (FcscaleError, OSError, MemoryError, KeyboardInterrupt) as error:
                message, status = _failure(error)
                tell(f"Error: {message}")
                raise typer.Exit(status) from None
            if as_json:
                print(json.dumps(result, indent=2))
            elif answers or not quiet:
                print(printable(summary(result)))
            if result.get("failed") and not answers:
                raise typer.Exit(FAILED)

        declared = [
            p for p in inspect.signature(function).parameters.values() if p.kind != p.VAR_KEYWORD
        ]
        parameters = [*declared, *flags, options.QUIET, options.JSON]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        app.command(function.__name__, cls=Command, help=function.__doc__)(run)

    return register
