"""`debias`, the tool for real tables. It goes beyond the paper, whose modules do not load it.

A table passes through four folders, and each hands a finished value to the next:

- `io` reads a file or a frame into typed columns;
- `design` chooses the rows and the terms, checks the data, and makes arrays;
- `inference` fits and calibrates, and finds errors, tests and predictions;
- `report` shows a result as text, as figures and as a page.

Start with ``debiasing.py``, which runs these steps, and ``result.py``, which holds what comes out.
``command.py`` is ``covpen debias``, and ``arguments.py`` has its flags.
`labels` says when two spellings mean the same, and `numbers` formats numbers for reading.

An option is one entry in ``options.py``. The signatures and docstrings of `debias`, `debias_table`
and `debias_file`, the flags, and `file_options` all come from it. Only its line in the parameters
of notebook 08 is written by hand, because papermill reads that cell as text.
"""
