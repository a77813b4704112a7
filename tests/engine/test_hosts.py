"""Two real processes under `jax.distributed`, in a network that has only a loopback interface."""

import os
import pathlib
import re
import shutil
import subprocess
import sys

import jax
import pytest

import jaxrisk
from examples import many_hosts
from jaxrisk import cases
from tests.truth import assert_within_errors

ISOLATED = ["unshare", "--map-root-user", "--net", "--uts"]


@pytest.mark.slow
def test_both_hosts_get_the_answer_of_one_process(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("this system gives no private network to keep the traffic on")
    checkpoint, launcher = (
        tmp_path / "run.jaxrisk",
        pathlib.Path(__file__).with_name("two_hosts.py"),
    )
    example = [sys.executable, many_hosts.__file__, "--n", "300001", "--checkpoint", checkpoint]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "JAX_NUM_CPU_DEVICES": "2"}
    command = [*ISOLATED, sys.executable, launcher, *example]
    output = subprocess.check_output(command, env=environment, text=True, timeout=330)

    assert re.findall(r"host (\d) of 2, with 4 devices", output) == ["0", "1"]
    first, second = re.findall(r"ES (\S+) \+- (\S+)", output)
    assert first == second
    es, stderr = map(float, first)
    alone = jaxrisk.var_es(cases.ShortPut().model(), 0.99, key=jax.random.key(0), n=300_001)
    # The draws are the same, so the two differ by far less than either's error.
    assert_within_errors(es, alone.es, stderr / 4)
    assert stderr == pytest.approx(float(alone.es_stderr), rel=0.05)
    assert jaxrisk.load(checkpoint)["method"] == "var_es"
