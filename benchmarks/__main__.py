"""Run benchmark suites, one fresh process a run. Recorded cases are skipped.

Then rewrite the manual's tables, unless `--limit` is given.
"""

import argparse
import json
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed

from benchmarks import report, results, runner


def _condition(text: str) -> tuple[str, list[str]]:
    key, separator, values = text.partition("=")
    if not separator:
        raise argparse.ArgumentTypeError(f"expected key=value, got {text!r}")
    return key, values.split(",")


def _matches(case: results.Case, conditions: list[tuple[str, list[str]]]) -> bool:
    return all(
        key in case and (str(case[key]) in values or json.dumps(case[key]) in values)
        for key, values in conditions
    )


def _run(pending: list[tuple[str, results.Case]], timeout: float, jobs: int) -> bool:
    """Whether any case crashed. This thread saves, so that Ctrl-C is not recorded as a crash."""
    pool, at_once, failed = ThreadPoolExecutor(jobs), min(jobs, len(pending)), False
    suites = {pool.submit(runner.run_case, *pair, timeout, at_once): pair[0] for pair in pending}
    try:
        for future in as_completed(suites):
            suite, record = suites[future], future.result()
            results.save(suite, record)
            failed |= record["status"] == "error"
            label = " ".join([suite, *(f"{key}={value}" for key, value in record["case"].items())])
            print(f"{label}: {record['status']}, {record['wall_seconds']:.1f} s", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return failed


def main() -> int:
    known = runner.suite_names()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"default: {' '.join(known)}")
    parser.add_argument(
        "--only",
        nargs="+",
        action="extend",
        default=[],
        type=_condition,
        metavar="KEY=VALUE",
        help="run the cases that meet every condition; commas separate alternative values",
    )
    parser.add_argument("--limit", type=int, metavar="N", help="stop after N runs")
    parser.add_argument("--rerun", action="store_true", help="replace recorded runs")
    parser.add_argument("--timeout", type=float, default=900, help="seconds a run (default: 900)")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="run N cases at once")
    args = parser.parse_args()
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    if unknown := set(args.suites) - set(known):
        parser.error(f"unknown suite {', '.join(sorted(unknown))}; choose from {', '.join(known)}")

    selected = [
        (suite, case)
        for suite in args.suites or known
        for case in runner.cases(suite)
        if _matches(case, args.only)
    ]
    if not selected:
        parser.error("no case meets the --only conditions")
    pending = [pair for pair in selected if args.rerun or not results.is_recorded(*pair)]
    missing = [runner.missing_data(*pair) for pair in pending]
    for variable in sorted(set(filter(None, missing))):
        print(f"skipping {missing.count(variable)} cases: {variable} is not set")
    pending = [pair for pair, variable in zip(pending, missing, strict=True) if not variable]
    print(f"{len(pending)} of {len(selected)} cases to run", flush=True)

    failed = _run(pending[: args.limit], args.timeout, args.jobs)
    if args.limit is None:
        report.write()
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
