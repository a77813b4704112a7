"""Count what XLA compiles. A user's function is traced at every call, so traces say nothing."""

import contextlib

import jax

_EVENT = "/jax/core/compile/backend_compile_duration"
_open_lists = []


def _listen(event, seconds, fun_name="", **_):
    if event == _EVENT:
        for names in _open_lists:
            names.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextlib.contextmanager
def compilations():
    """A list of the names of the programs that are compiled inside, from a file cache or not."""
    _open_lists.append(names := [])
    try:
        yield names
    finally:
        _open_lists.pop()


@contextlib.contextmanager
def compiles_nothing():
    with compilations() as names:
        yield
    assert not names, f"compiled {names}"
