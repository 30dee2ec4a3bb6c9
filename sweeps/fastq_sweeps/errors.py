"""Why a whole sweep was refused or stopped. The failure of one point is never raised: it is recorded as text."""

LONGEST_MESSAGE = 2000


class SweepInputError(ValueError):
    """The grid, the function or the store cannot be used. Nothing has been changed."""


class OtherSweepError(SweepInputError):
    """The folder holds another sweep, which overwriting would remove."""


class GridTooLargeError(SweepInputError):
    """The grid is past the limit on points."""


class WorkersError(RuntimeError):
    """The workers cannot start, load the job or be reached. What had finished is kept."""


def message_of(problem: BaseException) -> str:
    """An exception or a warning as one piece of text that any file can hold."""
    try:
        text = str(problem)
    except Exception:
        text = ""
    text = f"{type(problem).__name__}: {text}" if text else type(problem).__name__
    return text[:LONGEST_MESSAGE].encode(errors="replace").decode()
