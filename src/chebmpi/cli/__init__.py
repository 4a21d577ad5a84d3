"""The ``chebmpi`` command. Commands import the core only when they run, which keeps ``--help`` quick."""

import atexit
import gc
import signal
import sys

import typer

from chebmpi.cli import analysis, imaging, info, motion, propose_places, reconstruct, results, scanner, validate
from chebmpi.cli.help import GroupedCommand
from chebmpi.cli.spelling import spell_on
from chebmpi.common.threads import limit_accelerate

app = typer.Typer(
    help="Magnetic particle imaging without a measured system matrix.",
    no_args_is_help=True,
    rich_markup_mode=None,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _command in (
    analysis.demo,
    info.info,
    reconstruct.reconstruct,
    results.measure,
    results.export,
    imaging.simulate,
    analysis.compare,
    motion.motion,
    imaging.calibrate,
    imaging.fit_particles,
    validate.validate,
    scanner.fit_scanner,
    propose_places.propose_places,
    imaging.system_matrix,
    analysis.studies,
    analysis.fetch,
):
    app.command(cls=GroupedCommand)(_command)


def _exit_cleanly_on_signals() -> None:
    """Job schedulers and closed terminals end a process by signal. Unwinding first removes a half-written file."""
    for number in (getattr(signal, name, None) for name in ("SIGTERM", "SIGHUP")):
        if number and signal.getsignal(number) == signal.SIG_DFL:  # nohup must keep working.
            signal.signal(number, lambda received, _: sys.exit(128 + received))


def _collect_seldom() -> None:
    """Python would search the many objects of the imports for cycles, several times at the start and at the exit."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)


def main() -> None:
    """The entry point."""
    limit_accelerate()
    _collect_seldom()
    for stream in (sys.stdout, sys.stderr):
        spell_on(stream)
    if sys.argv[1:2] != ["demo"]:  # Qt's event loop would hold a handler back.
        _exit_cleanly_on_signals()
    app(prog_name="chebmpi")
