"""A script that has meshio read the file in its first argument, within the seconds and bytes in the next two.

It writes a pickle of the result and of what meshio printed. The result is the mesh, the error for a missing package, or
a text that says why there is no mesh.
"""

import contextlib
import io
import pickle
import resource
import signal
import sys

import meshio
import psutil


def main() -> None:
    path, seconds, memory = sys.argv[1:]
    with contextlib.suppress(ValueError, OSError):  # a lower limit holds already
        limit = psutil.Process().memory_info().vms + int(memory)
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    signal.setitimer(signal.ITIMER_PROF, float(seconds))  # which ends the process

    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            result = meshio.read(path)
    except ModuleNotFoundError as error:
        result = error
    except (Exception, SystemExit) as error:  # damage shows in as many ways as there are formats
        result = printed.getvalue() if isinstance(error, SystemExit) else str(error) or type(error).__name__
    signal.setitimer(signal.ITIMER_PROF, 0)
    pickle.dump((result, printed.getvalue()), sys.stdout.buffer)


if __name__ == "__main__":
    main()
