"""What can be checked of a GPU or TPU program without the device."""

import re
from unittest import mock

import jax
import jax.export

from jaxrisk._core._jax import inner_jaxprs


def lowered(function, *args):
    """The shapes that `function` returns, once it has lowered for CUDA and TPU with their blocks.

    The program must call no host function, and must ask for full precision in each float product.
    """
    shapes = []

    def leaves(*args):
        result = function(*args)
        shapes.append(jax.eval_shape(lambda: result))
        return jax.tree.leaves(result)

    with mock.patch("jax.default_backend", return_value="gpu"):
        text = jax.export.export(jax.jit(leaves), platforms=["cuda", "tpu"])(*args).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    products = re.findall(r"stablehlo\.dot_general.*xf\d\d>", text)
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    return shapes[0]


def waits(jaxpr, turns):
    """How often a GPU waits for the host: at each `cond`, and at each test of a `while`.

    A `scan` has a known length, and does not wait. Each `while` is taken to make so many `turns`.
    """

    def of_equation(equation):
        inside = [waits(inner, turns) for inner in inner_jaxprs(equation)]
        match equation.primitive.name:
            case "scan":
                return equation.params["length"] * sum(inside)
            case "while":
                return turns + 1 + turns * sum(inside)
            case "cond":
                return 1 + max(inside)
        return sum(inside)

    return sum(map(of_equation, jaxpr.eqns))
