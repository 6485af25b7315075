"""What the benchmarks share. Import it first: it holds every library to one thread."""

import argparse
import os
import subprocess
import sys
import time
import warnings
from statistics import median

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
os.environ["NPROC"] = "1"  # the size of XLA's thread pool
os.environ["PYTHONWARNINGS"] = "ignore"
warnings.simplefilter("ignore")


def seconds(function, *args):
    """Time one call."""
    start = time.perf_counter()
    function(*args)
    return time.perf_counter() - start


def medians(*functions, repeats=5):
    """Time functions in turn after a warm-up, so that drift hits them alike."""
    rounds = [[seconds(function) for function in functions] for _ in range(repeats + 1)]
    return [median(times) for times in zip(*rounds[1:], strict=True)]


def run_python(code, **environment):
    """Run code in a new process and return what it prints."""
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, text=True)


def peak_memory(code):
    """Return the peak memory, in gigabytes, of a new process that runs the code."""
    report = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return int(run_python(f"{code}\n{report}").split()[-1]) * 1024 / 1e9


def run_sections(description, sections, **options):
    """Run the sections named on the command line, or all, passing them `options`."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(by_name)}")
    for name, settings in options.items():
        parser.add_argument(f"--{name}", **settings)
    arguments = vars(parser.parse_args())
    for name in arguments.pop("sections") or by_name:
        print(f"\n## {by_name[name].__doc__}", flush=True)
        by_name[name](**arguments)
