"""The sizes past which input is refused. Each is well above what a study needs."""

FILE_BYTES = 2 * 2**30
"""Of a data file, both as stored and after decompression."""

COLUMNS = 40_000
LEVELS = 5_000
"""Of one categorical column."""

GROUPS = 100
ENCODED_CELLS = 10**9
"""Rows times columns of an encoded matrix, which is 4 GB of float32."""

POLICY_BYTES = 2**30
CONFIG_BYTES = 2**20
