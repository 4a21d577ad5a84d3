"""Running the command line in this process."""

from typer.testing import CliRunner

from chebmpi.cli import app


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert status in (result.exit_code, None), result.output
    return result
