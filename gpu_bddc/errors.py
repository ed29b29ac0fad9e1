"""The ways in which a run ends early. The command line turns them into exit codes 2, 3 and 143."""

_KEPT_AT_EACH_END = 480  # characters of a message


class InputError(ValueError):
    """The input cannot be used, or the machine cannot hold it. The message is one line and names the cause."""

    def __init__(self, message: object = "") -> None:
        """What it quotes of the input may have any length, and line breaks."""
        line = " ".join(str(message).splitlines())
        if len(line) > 2 * _KEPT_AT_EACH_END:
            line = f"{line[:_KEPT_AT_EACH_END]} ... {line[-_KEPT_AT_EACH_END:]}"
        super().__init__(line)


class NumericalError(ArithmeticError):
    """A solver failed to converge, or a state left the numbers."""


class Interrupted(RuntimeError):
    """The run was told to stop, and has saved a checkpoint."""


def one_line(error: BaseException, limit: int = 200) -> str:
    """Another library's message, fit to be quoted within one of ours."""
    return " ".join(str(error).split())[:limit]
