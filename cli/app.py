"""The commands, in the order and groups in which the help lists them."""

import functools
from collections.abc import Callable
from typing import Annotated, Any

import typer

from hlsvi.cli import (
    archive,
    catalogue,
    demo,
    operate,
    orders,
    processing,
    running,
    setup,
    steps,
    watching,
)
from hlsvi.compute.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hlsvi {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Backfill NASA's HLS-VI vegetation indices.

    Settings come from flags, then HLSVI_* variables, then hlsvi.toml.
    """


_GROUPS: dict[str, tuple[Callable[..., None], ...]] = {
    "Make products": (demo.demo, catalogue.find, running.run, processing.process, operate.pull),
    "See how it is going": (
        watching.status,
        watching.report,
        catalogue.search,
        catalogue.provenance,
    ),
    "Steer": (operate.redrive, operate.cancel, operate.verify, operate.clean),
    "Run one step by hand": (
        *(steps.feed, steps.monitor, steps.requeue, steps.sweep, steps.follow),
        *(archive.responses, archive.reconcile, archive.rotate_credentials),
    ),
    "Set up": (setup.serve, setup.deploy, setup.doctor),
}
for _panel, _commands in _GROUPS.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(_command)
app.add_typer(orders.app, name="order", rich_help_panel="Steer")
app.add_typer(processing.inventory, name="inventory", rich_help_panel="Make products")


def command() -> Any:
    """The application, with no type shown in the help for flags and arguments."""
    built = typer.main.get_command(app)
    waiting: list[Any] = [built]
    for each in waiting:
        waiting += getattr(each, "commands", {}).values()
        each.get_params = functools.partial(_without_types, each.get_params)
    return built


def _without_types(get_params: Callable[[Any], list[Any]], context: Any) -> list[Any]:
    parameters = get_params(context)
    for each in parameters:
        if getattr(each, "is_flag", True):  # an argument has no such attribute
            each.display_type_rich = lambda ctx: None
    return parameters
