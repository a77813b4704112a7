import gc
import os
import re

import jax
import jax.extend
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling takes most of the suite's time, so it is done the quick way unless this is set. The
# older code generator halves it, and tests with few draws also skip LLVM's optimisations. Each
# worker has a core of its own, so XLA gains nothing from splitting a program over threads.
QUICK = not os.environ.get("JAXRISK_TEST_FULL_COMPILE")
QUICK_FLAGS = (
    " --xla_cpu_use_fusion_emitters=false"
    " --xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
    " --xla_backend_extra_options=xla_cpu_disable_loop_unrolling=1,xla_cpu_disable_slp_vectorizer=1"
    " --xla_cpu_enable_concurrency_optimized_scheduler=false"
    " --xla_cpu_parallel_codegen_split_count=1 --xla_disable_hlo_passes=cpu-parallel-task-assigner"
)
MOST_PROGRAMS = 600
ALL_SLOW = re.compile(r"^pytestmark = \[?\s*pytest.mark.slow\b", re.MULTILINE)
USER_XLA_FLAGS = os.environ.get("XLA_FLAGS", "").replace(QUICK_FLAGS, "")
if QUICK and jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = USER_XLA_FLAGS + QUICK_FLAGS

# Tracing takes most of the rest, and spends a third of it on garbage and on source locations.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 8)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_ignore_collect(collection_path, config):
    """A file of slow tests may import packages that only the `dev` extra has."""
    if config.option.markexpr == "not slow" and collection_path.suffix == ".py":
        return bool(ALL_SLOW.search(collection_path.read_text())) or None
    return None


def pytest_collection_modifyitems(items):
    """Long files go first, so that the two workers end together."""
    long = re.compile(
        "(tail|optimisers|sensitivities|derivatives|measures|methods|stored|summaries)/"
        "|nested/|systemic/|engine/|pairs|contract|docs|examples|default"
    )
    items.sort(key=lambda item: not long.search(item.nodeid.partition("::")[0]))


@pytest.fixture(autouse=True, scope="module")
def drop_compiled_programs():
    """All of them together would outgrow the memory, and Linux's limit on memory maps."""
    yield
    if len(jax.extend.backend.get_backend().live_executables()) > MOST_PROGRAMS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def optimise_only_long_runs(request):
    is_long = request.node.get_closest_marker("many_draws") is not None
    jax.config.update("jax_disable_most_optimizations", QUICK and not is_long)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def standard_promotion():
    """For code that is not ours, or is written as a user would write it."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
