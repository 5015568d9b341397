"""Apache Parquet files."""

from pathlib import Path

import attrs
import pandas as pd

import sysidkit as sk
from sysidkit_plugins.readers import sizes


@attrs.frozen
class Parquet(sk.Reader):
    """Parquet files. An index that pandas stored becomes a column."""

    @classmethod
    def claims(cls, path: Path, head: bytes) -> bool:
        # A text file may start with these letters too, but not with the control code that follows them here.
        return head.startswith(b"PAR1") and head[4:5] not in b"\t\r\n" and head[4:5] < b" "

    def read(self, path: Path) -> sk.Table:
        parquet = sk.import_extra("pyarrow.parquet", "parquet", "Reading a Parquet file")
        with path.open("rb") as raw:
            file = parquet.ParquetFile(raw)
            declared = file.metadata
            sizes.check_values(declared.num_rows * declared.num_columns)
            sizes.check_unpacked(sum(declared.row_group(i).total_byte_size for i in range(declared.num_row_groups)))
            frame = file.read(use_threads=False).to_pandas(date_as_object=False, use_threads=False)
        columns = [sk.Column.titled(str(title), series) for title, series in frame.items()]
        time = None
        for level, name in enumerate(frame.index.names):
            index = frame.index.get_level_values(level)
            if name is not None or not pd.api.types.is_integer_dtype(index):
                columns.append(sk.Column.titled(str(name or "index"), index))
                if columns[-1].values.dtype.kind in "Mm" or (name is None and columns[-1].is_numeric):
                    time = columns[-1].name
        return sk.Table(columns, time)
