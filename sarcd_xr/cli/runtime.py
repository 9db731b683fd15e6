"""What surrounds every command: plain messages, and the cluster it runs on."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import click

import sarcd_xr
from sarcd_xr.cli import flags
from sarcd_xr.detectors.common.declaration import declared
from sarcd_xr.errors import InputError, SarcdError, redact
from sarcd_xr.results.fit import Fit


class _Refusal(click.ClickException):
    exit_code = 2


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def _be_verbose(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if not wanted or ctx.meta.get("verbose"):
        return
    import logging

    log, handler = logging.getLogger("sarcd_xr"), logging.StreamHandler()
    root, ctx.meta["verbose"] = ctx.find_root(), True
    root.call_on_close(partial(log.setLevel, log.level))
    root.call_on_close(partial(log.removeHandler, handler))
    log.addHandler(handler)
    log.setLevel(logging.INFO)


_VERBOSE = click.Option(
    ["-v", "--verbose"], is_flag=True, expose_value=False, callback=_be_verbose,
    help="Say which unit, looks, orbit, thresholds and tiling were chosen.",
)  # fmt: skip


class Group(click.Group):
    """Turns an error that the user can fix into one message and exit status 2.

    It and each of its commands take ``-v``.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.params.append(_VERBOSE)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command and _VERBOSE not in command.params:
            command.params.append(_VERBOSE)
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except (SarcdError, OSError) as error:
                raise _Refusal(redact(error)) from error
            except KeyboardInterrupt:
                click.echo("\nInterrupted. The same command goes on from here.", err=True)
                # A thread in a long tile cannot be stopped, and Python would wait for it.
                sys.stdout.flush()
                os._exit(130)


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """Compute on local worker processes, on a running cluster, or else on threads."""
    if workers is None and scheduler is None:
        yield
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers to start a cluster or --scheduler to join one, not both.")
    import logging

    import psutil
    from distributed import Client

    from sarcd_xr.tiling.run.cluster import lost

    local = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": logging.CRITICAL,
        # Otherwise the scheduler takes port 8787, and warns when another run has it.
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    try:
        with _deaf_to_ctrl_c(scheduler is None):
            client = Client(**local) if scheduler is None else Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers ({error}). Check --scheduler.") from error
    # What goes wrong is told in one message, in place of Dask's own tracebacks.
    logs = {log: log.level for log in map(logging.getLogger, ("distributed", "distributed.client"))}
    for log in logs:
        log.setLevel(logging.CRITICAL)
    try:
        yield
    except KeyboardInterrupt:
        for child in psutil.Process().children(recursive=True) if scheduler is None else ():
            with suppress(psutil.Error):
                child.kill()
        raise
    except Exception as error:
        if not isinstance(error, SarcdError) and client.status != "running":
            raise lost(type(error).__name__) from None
        raise
    finally:
        if not isinstance(sys.exception(), KeyboardInterrupt):
            with suppress(TimeoutError):
                client.close()
            for log, level in logs.items():
                log.setLevel(level)


@contextmanager
def _deaf_to_ctrl_c(wanted: bool) -> Iterator[None]:
    """Processes that start now inherit this, and so leave Ctrl-C to the one that started them."""
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, earlier)


def take_source(sources: tuple[str, ...], options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The source and its reader's options, which are taken out of ``options``."""
    reading = flags.given({name: options.pop(name) for name in flags.READING})
    if "collections" in reading and (unused := sorted({"bands", "times"} & set(reading))):
        raise InputError(f"--{unused[0]} is for files. STAC items tell their own; leave it out.")
    return sources[0] if len(sources) == 1 else list(sources), reading


def open_images(sources: tuple[str, ...], options: dict[str, Any]) -> list[Any]:
    """Each source as an image of its own. Of the reader's options, ``unit`` stays for the call."""
    for name in flags.READING:
        if name != "unit" and options.pop(name) is not None:
            raise click.UsageError(f"--{name} is for one series, not for separate images.")
    storage = options["storage_options"]
    return [sarcd_xr.open_image(source, storage_options=storage) for source in sources]


def open_sources(
    sources: tuple[str, ...], options: dict[str, Any], state: Fit | None = None, ledger: Any = None
) -> tuple[Any, Any]:
    """The stack and its reader's report. What the ``ledger`` has seen need not be opened."""
    from sarcd_xr.io.read.stac import survey_stac
    from sarcd_xr.io.read.stack import survey
    from sarcd_xr.results.record import read_record

    (source, reading), storage = take_source(sources, options), options["storage_options"]
    if state is not None:
        reading["assumed_unit"] = state.unit
    elif options.get("like") is not None:
        earlier = sarcd_xr.open_result(options["like"], storage_options=storage)
        declaration = declared(read_record(earlier)["method"])
        reading["assumed_unit"] = (declaration.fit if declaration else Fit).of(earlier).unit
    if "collections" in reading:
        return survey_stac(source, ledger=ledger, **reading)
    return survey(source, storage_options=storage, ledger=ledger, **reading)
