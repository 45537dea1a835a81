"""The error for bad input, and the channel for notices."""

import logging

notices = logging.getLogger("dpfw")
"""`warning` for what a user should check, `info` for estimates and progress. One line each."""


class InputError(ValueError):
    """Input that cannot be used. The message is one line that names the cause."""
