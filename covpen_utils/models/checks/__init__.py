"""Checks of a user's own model against its `log_density`. They run once, before a solver starts.

- ``likelihood.py`` checks the model that is fitted;
- ``truth.py`` checks the model that generates the data;
- ``probe.py`` picks the likely rows on which both do so;
- ``stand_ins.py`` has the general methods that take the place of wrong ones.
"""
