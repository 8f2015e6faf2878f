"""Scores for new rows, alike on Flow and in `flashe predict`."""

from federatedml.nn.scoring._on_flow import ScoringRunner, table_of
from federatedml.nn.scoring._scorer import Scorer, Scores
