"""Every command's help page."""

import re

import pytest
import typer
from typer.testing import CliRunner

from mixlane.cli.app import app

COMMANDS = list(typer.main.get_command(app).commands)


def help_page(*command):
    result = CliRunner().invoke(app, [*command, "--help"], env={"COLUMNS": "200"}, prog_name="mixlane")
    assert result.exit_code == 0
    return result.stdout


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_no_python_type_is_shown(command):
    assert re.findall(r"<[a-zA-Z][\w\[\]|, ]*>", help_page(*command.split())) == []


def test_no_command_gives_the_help_and_no_error():
    result = CliRunner().invoke(app, [], prog_name="mixlane")
    assert (result.exit_code, result.output.count("Usage:"), "Error" in result.output) == (2, 1, False)


@pytest.mark.parametrize("command", COMMANDS)
def test_the_page_ends_with_an_example_of_real_flags(command):
    flags, _, example = help_page(command).rpartition("╯")
    assert f"mixlane {command}" in example
    for line in re.findall(rf"mixlane {command}.*", example):
        assert set(re.findall(r"--[a-z-]+", line)) <= set(re.findall(r"--[a-z-]+", flags))
