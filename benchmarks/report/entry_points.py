"""The tables of bilby, MPI, warm starts and catalogues."""

from benchmarks import trials
from benchmarks.report.markdown import table
from benchmarks.report.tables import finished


def gravitational() -> str:
    header = ["Sampler", "CPU s", "Evaluations", "Effective draws", "log Bayes factor"]
    lines = [
        [
            run["sampler"] + ", warned" * bool(run["warnings"]),
            *(round(run[key]) for key in ("cpu_seconds", "evaluations", "effective_draws")),
            f"{run['log_bayes_factor']:.2f} ± {run['error']:.2f}",
            f"{run['means']['chirp_mass']:.2f} ± {run['sds']['chirp_mass']:.2f}",
        ]
        for run in finished("gravitational")
    ]
    return table([*header, "Chirp mass"], lines)


def workers() -> str:
    runs = finished("workers")
    lines = [
        [
            run["pool"],
            run["evaluations"],
            round(run["seconds"]),
            runs[0]["seconds"] / run["seconds"],
        ]
        for run in runs
    ]
    return table(["Pool", "Evaluations", "Seconds", "Speed-up"], lines)


def warm_starts() -> str:
    lines = []
    for run in finished("warm"):
        cold, warm = run["cold"]["evaluations"], run["warm"]["evaluations"]
        lines.append([run["row"], cold, warm, round(warm / cold, 2), trials.verdict(run["warm"])])
    return table(["Problem", "Evaluations: cold", "Warm", "Ratio", "Verdict"], lines)


def catalogue() -> str:
    columns = {
        "first_seconds": "First fit, CPU s",
        "later_seconds": "Later, median",
        "evaluations": "Evaluations",
        "later_fits_that_compiled": "Later fits that compiled",
        "warned": "Warned",
        "least_p_value": "p-value",
    }
    lines = [
        [
            ", ".join(f"`{name}={x}`" for name, x in run["options"].items()) or "defaults",
            *(run[key] for key in columns),
        ]
        for run in finished("catalogue")
    ]
    return table(["Options", *columns.values()], lines)
