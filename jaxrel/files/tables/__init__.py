"""The one reader of tables, in delimited text or a workbook.

`sheets` and `workbooks` turn a file into rows, `layout` finds the header among them, and `headers` tells what each
column means. `reader` joins these steps. Its `Table` holds `columns`, which parse their `cells` on demand.
"""

from jaxrel.files.tables.reader import Table, TableOptions, read_table

__all__ = ["Table", "TableOptions", "read_table"]
