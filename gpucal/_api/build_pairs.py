"""``gpucal.build_pairs``."""

from gpucal._api.pairs import Pairs
from gpucal._api.shown import returning
from gpucal._jobs import build_pairs as job

build_pairs = returning(Pairs, job.build_pairs)
