"""Every benchmark, or those named, each in its own process: `python -m examples.benchmarks`."""

import pathlib
import subprocess
import sys

NAMES = sorted({path.stem for path in pathlib.Path(__file__).parent.glob("[a-z]*.py")} - {"timing"})


def main(names=NAMES):
    """The names of those that failed."""
    if unknown := set(names) - set(NAMES):
        raise SystemExit(f"No benchmark is called {sorted(unknown)}. Choose from {NAMES}.")
    failed = []
    for name in names:
        print(f"\n## {name}\n", flush=True)
        if subprocess.run([sys.executable, "-m", f"examples.benchmarks.{name}"]).returncode:
            failed.append(name)
    return failed


if __name__ == "__main__":
    sys.exit(", ".join(main(sys.argv[1:] or NAMES)) or 0)
