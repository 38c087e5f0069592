"""The `fcscale` program."""

import gc
import os
import signal
import sys

# Imports make many objects that live on. Looking through them for cycles is a tenth of a short run.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000
# A thread that returns from a kernel waits this long for another that is running Python.
_SWITCH_SECONDS = 0.0005


def main() -> None:
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    sys.setswitchinterval(_SWITCH_SECONDS)
    # Tasks are the unit of parallel work, so BLAS's own threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # how a batch system ends a job
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]

    import fcscale_cli.commands  # noqa: F401
    from fcscale_cli.application import app

    try:
        app(prog_name="fcscale")
    finally:
        gc.freeze()  # spares the interpreter a last collection of everything


if __name__ == "__main__":
    main()
