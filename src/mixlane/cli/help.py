"""Help pages without Python's type names."""

from typing import Any

import typer
from typer.core import TyperGroup


def _hide_type_names(command: Any, context: Any) -> None:
    """Hide the Python types, such as ``<bool>``, that Typer shows for switches and arguments."""
    for parameter in command.get_params(context):
        if parameter.param_type_name == "argument" or parameter.is_flag:
            parameter.display_type_rich = lambda ctx: None


class Commands(TyperGroup):
    """The group of all commands. It tidies its own help page and that of each command."""

    def parse_args(self, ctx: Any, args: list[str]) -> Any:
        if not args:  # Typer 0.16 would follow the help with an empty error
            typer.echo(ctx.get_help())
            ctx.exit(2)
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _hide_type_names(self, ctx)
        super().format_help(ctx, formatter)

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None:
            _hide_type_names(command, ctx)
        return name, command, rest
