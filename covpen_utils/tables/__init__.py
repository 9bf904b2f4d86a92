"""From files as people save them to a clean design matrix."""
