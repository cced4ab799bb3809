"""What the progress bar adds to a run of about a second.

python -m benchmarks.progress
"""

import statistics

import jax

import jaxfw as fw
from benchmarks import problems
from benchmarks.compare import default_call
from benchmarks.timing import timed

NAME, STEPS = "simplex_least_squares", 2500


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    call = default_call(NAME, problems.make(NAME, problems.SIZES[NAME], hard=True))
    method = fw.methods.BlendedPairwise()

    def seconds(progress: bool) -> float:
        return timed(lambda: call(method=method, max_steps=STEPS, progress=progress))[1]

    pairs = [(seconds(False), seconds(True)) for _ in range(10)][1:]
    plain = statistics.median(without for without, _ in pairs)
    ratio = statistics.median(with_bar / without for without, with_bar in pairs)
    print(f"{STEPS:,} steps take {plain:.2f} s, and {ratio:.3f} times that with the bar.")


if __name__ == "__main__":
    main()
