"""Sample an example target: `python -m blackjax_mfm TARGET`."""

import argparse
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from blackjax_mfm import MFMWarning, Result, plots, sample, targets
from blackjax_mfm.checks import require

_WEIGHTS_SHOWN = 16


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(arguments)
    if args.plot and not args.plot.resolve().parent.is_dir():
        parser.error(f"--plot: the folder of {args.plot} does not exist")
    if args.plot and args.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        parser.error("--plot must end in .png, .pdf, .svg or .jpg")
    target, started = targets.BY_NAME[args.target](), time.perf_counter()
    key, plot_key = jax.random.key(args.seed), jax.random.key(args.seed + 1)
    try:
        if args.plot:
            require("matplotlib", extra="plot").use("agg")
        # The summary prints the warnings.
        with warnings.catch_warnings(action="ignore", category=MFMWarning):
            result = sample(
                key,
                target.logdensity_fn,
                np.zeros(target.dim),
                num_chains=args.chains,
                num_samples=args.samples,
                preset=args.preset,
                num_steps=args.steps,
                checkpoint=args.checkpoint,
            )
    except (ImportError, ValueError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        parser.exit(
            130, "Interrupted." + " The same command resumes." * bool(args.checkpoint) + "\n"
        )
    seconds = time.perf_counter() - started
    print(result.summary(), *_against_exact(target, result), sep="\n")
    print(f"time: {seconds:.1f} s, compilation included")
    if args.plot:
        if args.picture == "history":
            figure = plots.history(result)
        elif args.picture == "modes":
            figure = plots.modes(result)
        elif args.picture == "pairs":
            figure = plots.pairs(plot_key, result)
        else:
            figure = plots.transport(plot_key, result.parameters["flow"])
        figure.savefig(args.plot, dpi=100)
        print(f"wrote {args.plot}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m blackjax_mfm", description="Sample an example target, from a start at zero."
    )
    parser.add_argument("target", choices=targets.BY_NAME)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--chains", type=int, help="default: 256")
    parser.add_argument("--samples", type=int, default=100, help="draws a chain; default: 100")
    parser.add_argument("--preset", choices=["default", "paper"], default="default")
    parser.add_argument("--steps", type=int, help="steps of adaptation; default: while they pay")
    parser.add_argument("--checkpoint", type=Path, metavar="FILE", help="save to and resume from")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="write a picture")
    parser.add_argument(
        "--picture", choices=["pairs", "modes", "transport", "history"], default="pairs"
    )
    return parser


def _against_exact(target: targets.Target, result: Result) -> list[str]:
    def listed(weights: np.ndarray) -> str:
        more = " ..." if len(weights) > _WEIGHTS_SHOWN else ""
        return " ".join(f"{weight:.3f}" for weight in weights[:_WEIGHTS_SHOWN]) + more

    lines = []
    if target.mode_weights is not None:
        lines.append(f"mode weights: {listed(target.estimate_weights(result.samples))}")
        lines.append(f"       exact: {listed(target.mode_weights)}")
    exact = "" if target.mean_logdensity is None else f" (exact {target.mean_logdensity:.2f})"
    lines.append(f"mean log density: {result.sample_stats['lp'].mean():.2f}{exact}")
    if target.log_evidence is not None:
        lines.append(f"exact log evidence: {target.log_evidence:.4f}")
    return lines


if __name__ == "__main__":
    main()
