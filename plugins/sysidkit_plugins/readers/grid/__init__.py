"""Rows of cells, as text files and workbooks hold them: where the data are, and what their cells mean."""
