"""The two ways in which a run fails. The command line turns them into exit codes 2 and 3."""


class InputError(ValueError):
    """The input cannot be used, or the machine cannot hold it. The message is one line and names the cause."""


class NumericalError(ArithmeticError):
    """A solver failed to converge, or a state left the numbers."""
