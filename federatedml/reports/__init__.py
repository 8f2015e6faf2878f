"""HTML pages and figures, for the benchmarks and the simulator alike."""

from federatedml.reports._figures import lines, points, stacked_bars
from federatedml.reports._page import Page, Table
from federatedml.reports._run_page import PHASES, curve, privacy_text, validation_text, write_run_page
