"""The `torch-mlm` command. Each subcommand imports what it needs, so that `--help` answers at once."""

import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from .._common.errors import brief
from .parser import make_parser

_HOMES = dict.fromkeys(("calibrate", "validate", "summarize", "change"), "field")  # Any other has a module of its name.
_INTERRUPTED = 130  # The status that shells give to Ctrl-C.


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(make_parser().parse_args(argv))
    if options["command"] == "unmix":
        options["arguments"] = list(sys.argv[1:] if argv is None else argv)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    if hasattr(sys.stdout, "reconfigure"):  # A console that lacks "°" must not cost the run.
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            command = options.pop("command")
            return getattr(_load(_HOMES.get(command, command)), f"{command}_command")(options)
        except KeyboardInterrupt as error:
            _say("interrupted", " ".join(["Stopped.", *error.args]))
            threads = sys.modules.get("torch_mlm._solvers.threads")  # Importing it would load torch.
            if threads and threads.is_compiling():  # Python would wait for the compiler's thread before it exits.
                sys.stdout.flush()
                os._exit(_INTERRUPTED)
            return _INTERRUPTED
        except (ValueError, OSError, MemoryError) as error:
            _say("error", str(error) or "Out of memory. Set a lower --memory.")
            return 1


def _load(module: str) -> ModuleType:
    """The imports make a million objects that last. Searching them for cycles, now and at the exit, takes a second."""
    is_first = "torch" not in sys.modules
    gc.disable()
    try:
        return import_module(f".{module}", __name__)
    finally:
        if is_first:
            gc.freeze()
        gc.enable()


def _say(kind: str, message: object) -> None:
    rank = f" (rank {os.environ['RANK']})" if os.environ.get("RANK", "0") != "0" else ""
    print(f"torch-mlm{rank}: {kind}: {brief(message)}", file=sys.stderr, flush=True)
