"""The `kwsfst` command. Each subcommand is the `command` of its own module, imported only when it runs."""

import gc
import logging
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

import kwsfst
from kwsfst.cli.display import LogFormatter, prepare_output, progress_bar
from kwsfst.errors import KwsfstError
from kwsfst.runtime.progress import show_progress_with
from kwsfst.text.terminal import printable

COMMANDS = {
    "Build and search": ("demo", "index", "search", "transcript", "identify", "clips", "serve"),
    "Ask about recordings": ("recordings", "count", "fields"),
    "Train and evaluate": ("train", "score", "fuse", "marks"),
    "Keep an index": ("info", "verify", "remove", "merge", "compact", "export", "compile"),
    "Replace Kaldi's programs": ("kaldi",),
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"kwsfst {kwsfst.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """A search engine for speech. Start with: kwsfst demo"""


def _application(asked: str) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    panels = {name: panel for panel, names in COMMANDS.items() for name in names}
    for name in [asked] if asked in panels else panels:
        command = import_module(f"kwsfst.cli.{name}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, rich_help_panel=panels[name])
        else:
            app.command(name, rich_help_panel=panels[name])(command)
    return app


def run(arguments: list[str]) -> int:
    """Run one command line, and return its exit status."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(LogFormatter())
    log = logging.getLogger("kwsfst")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    show_progress_with(progress_bar)
    try:
        _application(arguments[0] if arguments else "")(arguments, prog_name="kwsfst")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except KwsfstError as error:
        log.error("%s", error)
        return 1
    except OSError as error:
        log.error("%s", f"{error.filename}: {error.strerror}." if error.filename else error.strerror or error)
        return 1
    finally:
        show_progress_with(None)
        log.removeHandler(handler)
    return 0


def _unexpected(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "there is not enough memory. Try fewer --jobs, or less input at a time."
    return (
        f"kwsfst failed unexpectedly ({type(error).__name__}: {error}). "
        "To see where, for a bug report, run it again with KWSFST_TRACEBACK=1."
    )


def _flushed(status: int) -> int:
    """The exit status, once the last of the results is written."""
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError as error:
        if not status and not isinstance(error, BrokenPipeError):
            print(f"error: standard output: {error.strerror}.", file=sys.stderr)
        # Python would try again as it leaves, and print a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return status or 1
    return status


def main() -> None:
    # Idle BLAS threads spin at start-up, and the work here runs in its own threads and processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    prepare_output()
    # Imports make many objects and no garbage, and neither does leaving.
    gc.set_threshold(300_000, 20, 20)
    try:
        status = run(sys.argv[1:])
    except KeyboardInterrupt:
        status = 130
    except Exception as error:
        if os.environ.get("KWSFST_TRACEBACK"):
            raise
        print(f"error: {printable(_unexpected(error))}", file=sys.stderr)
        status = 1
    gc.freeze()
    sys.exit(_flushed(status))
