"""Print `commands.md` from the definitions of the commands."""

import inspect
from typing import Any

import fcscale_cli.commands  # noqa: F401
from fcscale_cli.application import app

HEAD = """# Commands

`make reference` generates this page from the code.

Results go to standard output; progress and warnings go to standard error. The exit status is 0 for
success, 2 for bad input or usage, and 1 for anything else, a failed subject of a cohort included.

A finished output is replaced only with `--force`, and only once the new one is whole. An
unfinished run resumes with the same command."""


def _row(parameter: inspect.Parameter) -> str:
    definition: Any = parameter.annotation.__metadata__[0]
    is_argument = type(definition).__name__ == "ArgumentInfo"
    flags = [] if is_argument else [definition.default, *definition.param_decls]
    usage = " ".join(filter(None, [", ".join(flags), definition.metavar]))
    text, _, default = definition.help.partition("  [default: ")
    if parameter.default in (parameter.empty, ...):
        default = "required"
    elif parameter.default is not None and parameter.default is not False:
        default = str(parameter.default)
    cells = f"`{usage}`", text, default.rstrip("]")
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def main() -> None:
    print(HEAD)
    for command in app.registered_commands:
        assert command.callback is not None
        print(
            f"\n## {command.name}\n\n{command.help}\n\n| | meaning | default |\n| --- | --- | --- |"
        )
        print("\n".join(map(_row, inspect.signature(command.callback).parameters.values())))


if __name__ == "__main__":
    main()
