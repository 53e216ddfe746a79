"""The listener that receives a call's messages. The command line installs one that prints them."""

import warnings
from contextvars import ContextVar


class Listener:
    """The default listener, which issues warnings as UserWarning and discards other messages."""

    def report_outline(self, outline: str) -> None:
        pass

    def report_note(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=6)  # the line that called the public function


LISTENER = ContextVar("listener", default=Listener())  # noqa: B039  # it holds no state
