"""Sizes past which input is refused. Each is well above real use: a run can hold a million features."""

MAX_TEXT_BYTES = 1_000_000_000
MAX_WORKBOOK_BYTES = 300_000_000
MAX_UNPACKED_BYTES = 3_000_000_000
MAX_SHEET_CELLS = 70_000_000  # a sheet is held whole, at 32 bytes a cell
MAX_SETTINGS_BYTES = 1_000_000
MAX_NESTING = 50  # of the tables and lists in TOML or JSON; a study needs under 10
MAX_ROWS = 5_000_000
MAX_COLUMNS = 2_000
MAX_FEATURES_PER_JOINT = 5_000
MAX_YEARS = 100
MAX_JOINT_YEARS = 25_000_000
MAX_GROWTH_MM = 20.0  # a year
