"""Time the working tree's package beside that of an earlier commit, with the default settings.

    python benchmarks/against_release.py [--release REV] [--reuse] [--no-check] [PART ...]

Run it on one rank of an idle machine. Each package runs each part in a fresh process, on one
thread. A run that had to compile a form or a kernel is repeated, so that compiling counts for
neither. The script writes against_release.md, and fails if an answer of the working tree misses a
tolerance. The release's errors are only shown, because its tolerances may have meant less.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import alone
from harness import Results, is_accurate, parse_parts, run_job, table

ROOT, PACKAGE = Path(__file__).resolve().parents[1], "dolfinx_randms"
Result = dict[str, Any]  # as ``alone.measure`` gives it


def git(*arguments: str) -> bytes:
    """The output of a git command in this repository."""
    return subprocess.run(["git", "-C", ROOT, *arguments], check=True, capture_output=True).stdout


def find_commit(revision: str) -> str | None:
    """The full hash of a revision, or None without git or without that history."""
    try:
        return git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    except (FileNotFoundError, subprocess.CalledProcessError):
        return None


def require_package_in(folder: Path) -> None:
    """Raise if a module of the package came from elsewhere, such as an editable install."""
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__file__", None) if name.split(".")[0] == PACKAGE else None
        if file and not Path(file).resolve().is_relative_to(folder.resolve() / PACKAGE):
            raise RuntimeError(f"{name} was imported from {file}, and not from {folder}.")


def job(part: str, folder: str, check: str) -> Result:
    """Measure one part in this process, which must have the package of the folder."""
    require_package_in(Path(folder))
    result = alone.measure(part, check == "True")
    require_package_in(Path(folder))  # some modules are only imported when they are needed
    return result


def measure(part: str, folder: Path, check: bool) -> Result:
    """Measure one part in a fresh process, with the package of a folder."""
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    for _ in range(2):
        result = run_job(__file__, part, folder, check, PYTHONPATH=path)
        if not result["compiled"]:
            return result
    raise RuntimeError(f"The part {part} compiled again in its second run. Is the cache writable?")


def comparison(old: Result, new: Result, release: str) -> list[str]:
    """The lines of a table with both results, and their ratios."""
    rows = [
        [name, f"{before:.5g}", f"{after:.5g}", f"{after / before:.2f}"]
        for name, after in new["figures"].items()
        for before in [old["figures"][name]]
    ]
    errors = [", ".join(f"{e:.1e}" for e in each["errors"]) or "not checked" for each in (old, new)]
    return table(["", release, "Working tree", "New over old"], [*rows, ["Errors", *errors, ""]])


def parse() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--release", default="2d5c9dd", help="the commit to compare with")
    parser.add_argument("--reuse", action="store_true", help="keep the release's saved results")
    parser.add_argument("--no-check", action="store_true", help="skip the reference solves")
    parser.add_argument("--job", nargs=3, help=argparse.SUPPRESS)
    return parse_parts(parser, alone.JOBS)


def main() -> None:
    """Run the parts that were asked for."""
    args = parse()
    if args.job:
        print(json.dumps(job(*args.job)))
        return
    if not (commit := find_commit(args.release)):
        print(f"Skipped: this needs git, and a clone whose history has {args.release}.")
        return
    store = args.output / f"release-{commit[:12]}.json"
    saved = json.loads(store.read_text()) if store.exists() else {}
    results = Results(args.output / "against_release.md")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-xC", folder], input=git("archive", commit, PACKAGE), check=True)
        for part in results.runnable(args.parts):
            if not (reused := args.reuse and part in saved):
                saved[part] = measure(part, Path(folder), not args.no_check)
                store.write_text(json.dumps(saved, indent=1))
            new = measure(part, ROOT, not args.no_check)
            lines = comparison(saved[part], new, args.release + ", an earlier run" * reused)
            if not is_accurate(new["errors"]):
                results.inaccurate.append(part)
            results.add(part, lines)
    results.require_accuracy()


if __name__ == "__main__":
    main()
