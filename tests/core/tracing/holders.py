"""Ways to hold a parameter. Each gives a function that reads it, and one that sets it."""

import collections
import contextvars
import dataclasses
import decimal
import enum
import fractions
import functools
import os
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

SIZE = 0.0
HERE = sys.modules[__name__]


class Desk(enum.Enum):
    RATES = 1
    CREDIT = 2


@dataclasses.dataclass
class Trade:
    notional: float = 0.0

    def size(self):
        return self.notional

    def global_size(self):
        return SIZE

    @property
    def doubled(self):
        return 2 * self.notional


class Slotted:
    __slots__ = ("size",)


class Forwarding:
    def __init__(self, terms):
        self.terms = terms

    def __getattr__(self, name):
        return self.terms[name]


class AlwaysEqual:
    size = 0.0

    def __eq__(self, other):
        return True

    def __hash__(self):
        return 0


class ReadsAGlobal(eqx.Module):
    def __call__(self):
        return SIZE


class WithStatic(eqx.Module):
    trade: Trade = eqx.field(static=True)


def item(make, at, kind=float, read=None):
    def holder():
        box = make()
        get = (lambda: box[at]) if read is None else (lambda: read(box))
        return get, lambda value: box.__setitem__(at, kind(value))

    return holder


def attribute(make, name, kind=float, read=None, owner=lambda box: box):
    def holder():
        box = make()
        get = (lambda: getattr(owner(box), name)) if read is None else (lambda: read(box))
        return get, lambda value: setattr(owner(box), name, kind(value))

    return holder


def global_(read, kind=float):
    return lambda: (read, lambda value: setattr(HERE, "SIZE", kind(value)))


def closure(kind, read=lambda size: size):
    def holder():
        size = None

        def put(value):
            nonlocal size
            size = kind(value)

        return lambda: read(size), put

    return holder


def cell(read):
    def holder():
        frame = pd.DataFrame({"size": [0.0, 1.0], "sector": ["bank", "retail"]}, ["a", "b"])
        return lambda: read(frame), lambda value: frame.loc.__setitem__(("a", "size"), value)

    return holder


def default_argument():
    def get(size=0.0):
        return size

    return get, lambda value: setattr(get, "__defaults__", (value,))


def replaced_function():
    pricer = types.SimpleNamespace()
    return lambda: pricer.size(), lambda value: setattr(pricer, "size", lambda: value)


def replaced_code():
    def get():
        return 0.0

    return get, lambda value: setattr(get, "__code__", eval(f"lambda: {value}").__code__)


def keyword_of_a_partial():
    get = functools.partial(lambda size: size, size=0.0)
    return get, lambda value: get.keywords.update(size=value)


def list_beside_a_log():
    sizes, log = [0], []

    def get():
        log.append("called")
        return sizes[0]

    return get, lambda value: sizes.__setitem__(0, int(value))


def beside_a_counter():
    trade = Trade()

    def get():
        trade.calls = getattr(trade, "calls", 0) + 1
        return trade.notional

    return get, lambda value: setattr(trade, "notional", value)


def length_of_a_list():
    trades = []
    return lambda: len(trades), lambda value: trades.__setitem__(slice(None), "x" * int(value))


def members_of_a_set():
    held = set()
    return lambda: sum(held), lambda value: (held.clear(), held.add(value))


def order_of_a_dict():
    book = {}

    def put(value):
        book.clear()
        book.update(z=value, a=1.0)

    return lambda: next(iter(book.values())), put


def view_of_an_array():
    whole = np.zeros(4)
    view = whole[2:]
    return lambda: view[0], lambda value: whole.__setitem__(2, value)


def context_variable():
    size = contextvars.ContextVar("size")
    return size.get, size.set


def cleared_cache():
    trade = Trade()
    get = functools.cache(lambda: trade.notional)
    return get, lambda value: (setattr(trade, "notional", value), get.cache_clear())


def reads_size(*_):
    return jnp.float32(SIZE)


def adds_size(total, _):
    return total + SIZE, None


@jax.custom_jvp
def with_a_rule(one):
    return SIZE * one


with_a_rule.defjvps(lambda tangent, value, one: SIZE * tangent)
JITTED, FILTERED = jax.jit(reads_size), eqx.filter_jit(reads_size)
TWICE_JITTED = jax.jit(lambda: JITTED())
SHAPED = jax.jit(lambda one: one * jnp.ones(int(SIZE)).sum())
ONE = np.float32(1)


def book():
    return types.SimpleNamespace(trades=[Trade()])


def deep():
    return functools.reduce(lambda x, _: types.SimpleNamespace(next=x), range(4), Trade())


IN_PYTHON = {
    "float in a closure": closure(float),
    "int in a closure": closure(int),
    "NumPy scalar": closure(np.float64),
    "NumPy integer": closure(np.int64),
    "JAX array": closure(jnp.float32),
    "text": closure(str, float),
    "Decimal": closure(decimal.Decimal, float),
    "Fraction": closure(fractions.Fraction, float),
    "tuple": closure(lambda x: (1, x), lambda x: x[1]),
    "through math": closure(lambda x: x * x, lambda x: np.sqrt(x).item()),
    "through if": closure(float, lambda x: x if x > 0 else 0.0),
    "through isinstance": closure(float, lambda x: x if isinstance(x, float) else 1.0),
    "difference of large floats": closure(lambda x: 1e12 + x, lambda x: x - 1e12),
    "int64 beyond int32": closure(lambda x: np.array([int(x) * 10**10]), lambda x: x[0] / 1e10),
    "dates": closure(lambda x: pd.Timedelta(days=x), lambda x: x.days),
    "float global": global_(lambda: SIZE),
    "int global": global_(lambda: SIZE, int),
    "global of a module": global_(lambda: HERE.SIZE),
    "global by its name": global_(lambda: globals()["SIZE"]),
    "global in a method": global_(Trade().global_size),
    "global in an Equinox module": global_(ReadsAGlobal()),
    "list": item(lambda: [0.0], 0),
    "list of ints": item(lambda: [0], 0, int),
    "long list": item(lambda: [0.0] * 500, 321),
    "deque": item(lambda: collections.deque([0.0]), 0),
    "dict": item(dict, "SPX"),
    "dict of ints": item(dict, "SPX", int),
    "dict with Enum keys": item(lambda: {Desk.CREDIT: 0.0}, Desk.RATES),
    "dict with mixed keys": item(lambda: {1: 0.0}, "one"),
    "defaultdict": item(lambda: collections.defaultdict(float), "SPX"),
    "environment": item(
        lambda: os.environ, "JAXRISK_TEST_SIZE", str, lambda x: float(x["JAXRISK_TEST_SIZE"])
    ),
    "NumPy array": item(lambda: np.zeros(3), 1),
    "NumPy array of ints": item(lambda: np.zeros(3, int), 1, int),
    "NumPy array of objects": item(lambda: np.zeros(3, object), 1),
    "Series": item(lambda: pd.Series({"SPX": 0.0}), "SPX"),
    "cell of a frame": cell(lambda frame: frame.loc["a", "size"]),
    "query of a frame": cell(lambda frame: frame[frame.sector == "bank"]["size"].sum()),
    "attribute": attribute(Trade, "notional"),
    "int attribute": attribute(Trade, "notional", int),
    "bound method": attribute(Trade, "notional", read=Trade.size),
    "property": attribute(Trade, "notional", read=lambda trade: trade.doubled / 2),
    "slot": attribute(Slotted, "size"),
    "class attribute": attribute(
        lambda: type("Book", (), {})(), "size", read=lambda x: x.size, owner=type
    ),
    "trade in a book": attribute(book, "notional", owner=lambda book: book.trades[0]),
    "five objects deep": attribute(deep, "notional", owner=lambda x: x.next.next.next.next),
    "object that equals all": attribute(AlwaysEqual, "size"),
    "static field": attribute(lambda: WithStatic(Trade()), "notional", owner=lambda x: x.trade),
    "attribute of a function": attribute(lambda: lambda: None, "size"),
    "__getattr__": item(dict, "size", read=lambda terms: Forwarding(terms).size),
} | {
    holder.__name__.replace("_", " "): holder
    for holder in (
        *(default_argument, replaced_function, replaced_code, keyword_of_a_partial),
        *(list_beside_a_log, beside_a_counter, length_of_a_list, members_of_a_set),
        *(order_of_a_dict, view_of_an_array, context_variable, cleared_cache),
    )
}
# JAX itself keeps the first trace of these helpers.
BEHIND_JAX = {
    "vmap": global_(lambda: jax.vmap(reads_size)(np.ones(1))[0]),
    "jit": global_(JITTED),
    "jit in jit": global_(TWICE_JITTED),
    "filter_jit": global_(FILTERED),
    "a shape in jit": global_(lambda: SHAPED(ONE)),
    "scan": global_(lambda: jax.lax.scan(adds_size, 0 * ONE, length=1)[0]),
    "cond": global_(lambda: jax.lax.cond(True, reads_size, reads_size)),
    "fori_loop": global_(lambda: jax.lax.fori_loop(0, jnp.int32(1), reads_size, ONE)),
    "checkpoint": global_(jax.checkpoint(reads_size)),
    "custom_jvp": global_(lambda: with_a_rule(ONE)),
    "piecewise": global_(lambda: jnp.piecewise(ONE, [True], [reads_size])),
    "map": global_(lambda: jax.lax.map(reads_size, np.ones(1))[0]),
}
