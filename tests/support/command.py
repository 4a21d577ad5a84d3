"""Running the command line in this process."""

from typer.testing import CliRunner

from chebmpi.cli import app


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result
