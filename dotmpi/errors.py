"""The failures that dotmpi explains to the user, each with its exit status."""


class DotmpiError(Exception):
    """A failure with a message for the user. Every rank raises it together."""

    exit_status = 1


class InputError(DotmpiError):
    """Bad input. The message names the file and the key or row."""

    exit_status = 2


class Stopped(DotmpiError):
    """The job saved its work and stopped early. The same call resumes it."""

    exit_status = 75
