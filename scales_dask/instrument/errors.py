"""The error and the warning that users are meant to read."""


class InputError(ValueError):
    """Something given to us cannot be used. It prints as one line: the file, the cause and the remedy."""

    def __init__(self, source: object, cause: str, remedy: str) -> None:
        super().__init__(str(source), cause, remedy)
        self.source, self.cause, self.remedy = str(source), cause, remedy

    def __str__(self) -> str:
        return printable(f"{self.source}: {self.cause}; {self.remedy}")


class NotScalesError(InputError):
    """A file that is not a SCALES exposure. A night skips it, and that is no failure."""


class ScalesWarning(UserWarning):
    """The work goes on, but its result is weaker than it could be."""


def printable(text: object) -> str:
    """The text on one line, with control codes written as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
