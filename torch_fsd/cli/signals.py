"""Ending a command with the status of SIGTERM."""


class TerminatedError(BaseException):
    """The command has obeyed SIGTERM. Its notes say what was kept."""
