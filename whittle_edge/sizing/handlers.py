"""The handlers of a workload file, for a station that `loadtest --server` is to load.

WHITTLE_EDGE_WORKLOAD=site.toml bs-server --handlers whittle_edge.sizing.handlers
"""

import os

from whittle_common.base.errors import InputError
from whittle_edge.sizing.emulation import register
from whittle_edge.sizing.workload import read_workload

if "WHITTLE_EDGE_WORKLOAD" not in os.environ:
    raise InputError("set WHITTLE_EDGE_WORKLOAD to the workload file")
register(read_workload(os.environ["WHITTLE_EDGE_WORKLOAD"]))
