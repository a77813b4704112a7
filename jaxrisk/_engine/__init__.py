"""The one driver, with its budgets, meshes, progress bars and checkpoints. It knows no finance."""

from jaxrisk._engine._blocks import (
    BLOCK_BYTES,
    block_budget,
    blocks_a_step,
    largest_block,
    map_in_pieces,
    most_at_once,
    one_row_of,
)
from jaxrisk._engine._budget import Budget
from jaxrisk._engine._devices import ALONE, Devices, all_devices
from jaxrisk._engine._driver import (
    Driven,
    Driver,
    Loop,
    drive,
    in_any_scenario,
    resumed_key,
    small_batch_budget,
    steps_a_segment,
    steps_ahead,
)
from jaxrisk._engine._history import History, Trace, check_history
from jaxrisk._engine._host._blocks import LARGEST_HOST_BLOCK, Blocks
from jaxrisk._engine._host._farm import Farm, Folded, Job, checksum_of, current_farm
from jaxrisk._engine._host._scenarios import stacked
from jaxrisk._engine._host._serving import ask_host, serve
from jaxrisk._engine._kernel import Batch, Kernel, has_step_block, one_by_one, unless_empty
from jaxrisk._engine._lane_errors import lane_gaps, lane_stderr
from jaxrisk._engine._launch import LONG_WORK, Launch, launched, small_batch_work, work_of
from jaxrisk._engine._mesh import Rows, automatic, no_mesh, set_free
from jaxrisk._engine._monitor import Monitor
from jaxrisk._engine._scenarios import map_scenarios, vmapped_in_chunks
from jaxrisk._engine._source import (
    LEAST_WEIGHT,
    DrawLane,
    Source,
    on_standard_normals,
    traced_draw,
    without_weightless,
)
from jaxrisk._engine._threads import Fold, drive_in_threads, steps_a_job
from jaxrisk._engine._totals import Largest, pooled_sums, total, total_with_history
from jaxrisk._engine._watch import ENTRY_AXIS, Engine, Glance, from_bytes
