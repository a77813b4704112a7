"""What all packages stand on: checks, tracing and compiling, results, and storage."""

from jaxrisk._core._arrays import (
    AnyArray,
    LevelsLike,
    PairLike,
    ScalarLike,
    as_decimals,
    dot,
    is_key,
    is_split,
    namespace,
    on_host,
    root_sum_square,
    to_device,
)
from jaxrisk._core._autodiff import (
    SECOND_ORDER,
    along_tangent,
    first_order_only,
    gradient_of,
    has_forward_mode,
    moving_leaves,
    rematerialised,
    stop_gradient,
    tied_to,
    with_jacobian,
    without_derivative,
)
from jaxrisk._core._by_name import ResultsByName
from jaxrisk._core._checks import (
    MAX_DRAWS,
    as_count,
    as_key,
    check_choice,
    check_flag,
    check_mesh,
    is_traced,
)
from jaxrisk._core._combine import Combination, combine
from jaxrisk._core._compile import (
    bytes_per_item,
    compiled,
    compiled_quickly,
    depends_on,
    inputs_read,
    is_being_traced,
    on_cpu,
    stored,
    widest_bytes,
)
from jaxrisk._core._jax import enable_x64, is_staging, with_callers_settings
from jaxrisk._core._result import (
    LANES,
    EstimateError,
    LaneErrors,
    Result,
    Status,
    critical_value,
    first_fault,
)
from jaxrisk._core._storage._checkpoint import (
    Checkpoint,
    CheckpointFile,
    CheckpointLike,
    as_checkpoint,
)
from jaxrisk._core._storage._errors import StorageError
from jaxrisk._core._storage._file import load, save
from jaxrisk._core._sums import RunningSum, map_sums
from jaxrisk._core._tables._cells import DATE, DURATION
from jaxrisk._core._tables._columns import (
    Columns,
    column,
    figure_columns,
    key_column,
    position_column,
    rounded,
)
from jaxrisk._core._tables._labelled import (
    Index,
    LabelKeys,
    Labelled,
    check_rising,
    common_axes,
    matched,
    matched_from_last,
    places_of,
    plain_labels,
    quoted,
)
from jaxrisk._core._tables._labels import Labels
from jaxrisk._core._tables._printing import MOST_ROWS, Table, Tabular
from jaxrisk._core._tables._reader import (
    TableLike,
    as_floats,
    as_parameters,
    as_positive,
    read,
    to_float,
)
from jaxrisk._core._tables._trees import EntryLabels, TreeLabels, entry_column, path_of, read_tree
from jaxrisk._core._tracing._arguments import Extensible, is_users_subclass, split
from jaxrisk._core._tracing._comparisons import may_hold, nan_if, with_reversible_comparisons
from jaxrisk._core._tracing._fingerprint import asks_the_host, fingerprint, fingerprint_of_trace
from jaxrisk._core._tracing._traced import Traced, full_precision, in_order_of, trace, trace_afresh
