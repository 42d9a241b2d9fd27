"""``gpucal.read_pairs``."""

from gpucal._api.pairs import Pairs
from gpucal._api.shown import returning
from gpucal._jobs import read_pairs as job

read_pairs = returning(Pairs, job.read_pairs)
