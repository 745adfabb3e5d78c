"""Runs a command in this process, where the kernels are already loaded."""

from typer.testing import CliRunner

from thor_stream.cli.app import app


def command(*arguments):
    """What the command printed. An error that a user would see as a message is raised."""
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output
