"""CSV files as people save them, and how their columns become a model's inputs. It needs neither torch nor FATE."""

from federatedml.tables._body import MISSING
from federatedml.tables._csv import Table, name_key, read_table
from federatedml.tables._numbers import is_number, numeric_columns
from federatedml.tables._recipe import ID_COLUMNS, Recipe, text_key
from federatedml.tables._saved_columns import COLUMNS_FILE, load_columns, save_columns
from federatedml.tables._writing import write_columns
