"""The `covpen` command, and the running of notebooks.

- ``cli.py`` parses the arguments, and is the place to start;
- ``catalogue.py`` finds the notebooks and their parameters;
- ``reproduce.py`` writes their figures and the manifest, and ``figure_index.py`` a page of them;
- ``runner.py`` executes a notebook, in the Jupyter kernel that ``kernel.py`` starts and stops;
- ``signals.py`` lets a command clean up when it is stopped.
"""
