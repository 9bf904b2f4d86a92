"""From a file or a frame to typed columns: numbers, dates, durations and labels.

Start with `read_table` in ``reader.py``, which runs these steps:

1. `files` unpacks the file and recognises its format.
2. Text (`charsets`, `delimited`, `fields`) and workbooks (`workbooks`, `xlsx`, `sheets`) become a
   `grid` of cells. `comments` cleans it, and `find_table` finds the header and the data. The files
   of statistical packages (`stat_formats`, `stat_dates`) have named columns already.
3. `cells` gives each column its type, with the help of `numerals` and `dates`.

`frames` converts tables that are in memory already, such as arrays and Polars frames.
"""
