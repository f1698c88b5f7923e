"""Telling an exception that broke in from outside from a failure of the code that it struck."""

import signal
from traceback import walk_tb
from types import FrameType


def is_interrupt(error: BaseException) -> bool:
    """Whether it is Ctrl-C, a cancellation or the like, or was raised by a signal's handler.

    Code that survives the failures of a user's function must let these through. A timeout may be
    of any class, so only its traceback tells.
    """
    if not isinstance(error, Exception):
        return True
    handlers = [getattr(signal.getsignal(each), "__code__", None) for each in signal.Signals]
    frames = (frame for frame, _ in walk_tb(error.__traceback__))
    return any(frame.f_code in handlers or _was_given_its_caller(frame) for frame in frames)


def _was_given_its_caller(frame: FrameType) -> bool:
    """That is how Python calls a handler or a debugger, however it is wrapped."""
    given = [*frame.f_locals.values()]
    given += [item for each in given if type(each) is tuple for item in each[:3]]
    return frame.f_back is not None and any(each is frame.f_back for each in given)
