"""`debias`, the tool for real tables. It goes beyond the paper, whose modules do not load it.

A table passes through four folders, and each hands a finished value to the next:

- `io` reads a file or a frame into typed columns;
- `design` chooses the rows and the terms, checks the data, and makes arrays;
- `inference` fits and calibrates, and finds errors, tests and predictions;
- `report` shows a result as text, as figures and as a page.

Start with ``debiasing.py``, which runs these steps, and ``result.py``, which holds what comes out.
``options.py`` declares every option once, and ``command.py`` is ``covpen debias``.
"""
