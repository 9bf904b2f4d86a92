"""How the work is run and stored. Nothing here knows any statistics.

- ``workers.py`` runs replicates on processes or on Dask, and has `repeat`;
- ``shipping.py`` sends work to them, with a check that they reproduce this process;
- ``generators.py`` notices a random generator that replicates share;
- ``memory.py`` says how much memory is free;
- ``progress.py`` is the progress bar;
- ``cache.py`` stores finished results;
- ``files.py`` writes files so that none is left half written.
"""
