"""Run the benchmarks, and write their tables into docs/performance.md."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
BENCHMARKS = (
    "startup",
    "compiling",
    "networks",
    "training",
    "auto_step",
    "control",
    "cutest",
    "statuses",
    "noise",
    "bbob",
    "global_search",
    "global_speed",
    "design",
    "constraints",
    "least_squares",
    "time_to_floor",
    "fits",
    "batch",
    "plants",
    "linear",
    "rollouts",
    "loop",
    "scaling",
    "cores",
    "host",
    "workers",
)


def with_section(page: str, name: str, section: str) -> str:
    """Replace the text between a benchmark's two marks, or add it at the end."""
    opening, closing = f"<!-- {name} -->", f"<!-- end {name} -->"
    marked = f"{opening}\n{section.strip()}\n{closing}"
    pattern = re.compile(f"{opening}.*?{closing}", re.DOTALL)
    if pattern.search(page):
        return pattern.sub(lambda _: marked, page)
    return f"{page.rstrip()}\n\n{marked}\n"


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--print", action="store_true", help="leave the page as it is")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(
            f"no benchmark {min(unknown)!r}; there are {', '.join(BENCHMARKS)}"
        )

    failed = []
    for name in arguments.names or BENCHMARKS:
        # A process for each, since they differ in JAX's global settings.
        finished = subprocess.run(
            [sys.executable, "-m", f"benchmarks.{name}"],
            stdout=subprocess.PIPE,
            text=True,
            cwd=PAGE.parent.parent,
        )
        print(finished.stdout, flush=True)
        if finished.returncode != 0:
            failed.append(name)
        elif not arguments.print:
            section = finished.stdout[
                finished.stdout.index("## ") :
            ]  # after any chatter
            PAGE.write_text(with_section(PAGE.read_text(), name, section))
    if failed:
        print(f"Failed, and left as they were: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
