import importlib.util
import os
import signal

import torch
from hypothesis import HealthCheck, settings

# A script that starts the tests in its background has them ignore Ctrl-C, and some of them send it.
signal.signal(signal.SIGINT, signal.default_int_handler)
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # before Triton is imported
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores, and so do the commands that they start
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def _speed_up_tritons_interpreter():
    """It patches all of triton.language again at each call of a device function. Once a module and launch will do."""
    from triton.runtime import interpreter

    patch, start, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, {}

    def patch_once(function):
        if function.__module__ not in patched:
            patched[function.__module__] = patch(function)
        return patched[function.__module__]

    def start_afresh(*args, **kwargs):
        patched.clear()
        return start(*args, **kwargs)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = patch_once, start_afresh


if os.environ.get("TRITON_INTERPRET") == "1" and importlib.util.find_spec("triton"):
    _speed_up_tritons_interpreter()

settings.register_profile(
    "seeded", derandomize=True, max_examples=20, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
