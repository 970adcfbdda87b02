"""The `yaglom` command."""

import sys
from collections.abc import Sequence

import click

from ..models.errors import ModelError, choices
from ..results.version import VERSION

_EXAMPLES = """\b
Examples:
  yaglom examples
  yaglom extinction-time sis --set N=200
  yaglom evolve model.toml --times 1,10,100 -o law.nc --plot law.png
  yaglom compare sis --report report.html
"""


class _Commands(click.Group):
    """Builds a command only when it is named, so that one question does not import every other.

    The imports wait until `main` is running, where Ctrl-C prints no traceback.
    """

    def list_commands(self, ctx: click.Context) -> list[str]:
        from .commands import COMMANDS

        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        from .commands import COMMANDS

        name = cmd_name.replace("_", "-")
        if name not in COMMANDS:
            ctx.fail(f"No such command {cmd_name!r}. {choices(name, COMMANDS)}")
        return COMMANDS[name](name)


@click.group(cls=_Commands, epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="yaglom")
def _yaglom() -> None:
    """Solve stochastic population models. MODEL is a TOML or SBML file, or a name from `yaglom examples`."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. A user's mistake prints one message and no traceback."""
    try:
        return _yaglom.main(arguments, "yaglom", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        print("Interrupted.", file=sys.stderr)
        return 130
    except (ModelError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
    except MemoryError:
        print("Error: the machine ran out of memory. Set a lower --memory, or a looser --tol.", file=sys.stderr)
    return 1
