"""Launch every kernel under a sanitizer, with or without a planted fault.

Run as: python -m tests.backends.cuda.exercise address|thread [OLD NEW]
"""

import sys

from tests.backends.cuda import standin
from tests.backends.primitives import check_against_numpy

if __name__ == "__main__":
    sanitizer, *fault = sys.argv[1:]

    def plant(code):
        assert not fault or fault[0] in code, "the planted fault no longer applies"
        return code.replace(*fault, 1) if fault else code

    cupy = standin.Cupy(flags=("-DREAL_THREADS", f"-fsanitize={sanitizer}"), edit=plant)
    sys.modules["cupy"] = cupy
    check_against_numpy("cupy", channels=70, count=403)
    print(*cupy.counts)
