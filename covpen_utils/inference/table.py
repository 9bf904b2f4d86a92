"""The entry points for tables and files, for imports that name this module."""

from covpen_utils.inference.debiasing import debias_file, debias_table

__all__ = ["debias_file", "debias_table"]
