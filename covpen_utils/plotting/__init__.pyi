# For editors and type checkers, which cannot see the names that load on first use.
from covpen_utils.extensions.applied.report.notebook import account as account
from covpen_utils.extensions.applied.report.notebook import assumptions as assumptions
from covpen_utils.extensions.applied.report.notebook import baseline_plot as baseline_plot
from covpen_utils.extensions.applied.report.notebook import calibration_plot as calibration_plot
from covpen_utils.extensions.applied.report.notebook import coefficient_table as coefficient_table
from covpen_utils.extensions.applied.report.notebook import forest_plot as forest_plot
from covpen_utils.extensions.applied.report.notebook import (
    proportional_hazards_plot as proportional_hazards_plot,
)
from covpen_utils.plotting.figures import *  # noqa: F403
