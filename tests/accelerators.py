"""What can be checked of a GPU or TPU program without the device."""

import re
from unittest import mock

import jax
import jax.export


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
