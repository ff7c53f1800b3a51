"""The two ways in which jaxrb declines to answer."""


class InputError(ValueError):
    """The input is unusable. The message names the cause and the remedy. Exit status 2."""


class NoAnswerError(RuntimeError):
    """The input is well formed, but supports no trustworthy answer. Exit status 1."""
