"""Remake the manual's pictures: `make pictures`, or name some, such as `speed lasso_path`.

Each example is run, and its plot is shrunk into docs/pictures/. The speed chart is drawn from the
README's table. The plot of `benchmarks.variants` is taken from output/, if it is there.
"""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).parents[1]
OUTPUT, PICTURES = ROOT / "output", ROOT / "docs" / "pictures"
WIDTH, COLOURS = 720, 48


def run_example(script: Path) -> None:
    environment = os.environ | {"MPLBACKEND": "Agg"}
    subprocess.run([sys.executable, script], cwd=ROOT, env=environment, check=True)


def draw_speed() -> None:
    """One dot for each figure in the last column of the README's speed table."""
    section = (ROOT / "README.md").read_text("utf-8").split("## Speed")[1].split("\n## ")[0]
    rows = [line.strip("| ").split(" | ") for line in section.splitlines() if line[:2] == "| "][1:]
    figure, axes = plt.subplots(figsize=(7.5, 0.9 + 0.24 * len(rows)), layout="constrained")
    for place, (*_, cell) in enumerate(rows):
        for number, form in re.findall(r"(\d[\d.]*)( hard)?", cell):
            ratio = float(number)
            colour = "C0" if ratio >= 1 else "C3"
            axes.plot([1, ratio], [place, place], color=colour, alpha=0.3, linewidth=3)
            axes.plot(ratio, place, "D" if form else "o", color=colour)
    axes.axvline(1, color="black", linewidth=1)
    axes.set_yticks(range(len(rows)), [row[0].replace("`", "") for row in rows], fontsize=9)
    axes.set(xscale="log", ylim=(len(rows) - 0.4, -0.6))
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set_xlabel("times sooner than the rival (◆ hard form)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(OUTPUT / "speed.png", dpi=WIDTH / 7.5)


def shrink(name: str) -> None:
    picture = Image.open(OUTPUT / f"{name}.png").convert("RGB")
    picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    picture = picture.quantize(COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    picture.save(PICTURES / f"{name}.png", optimize=True)


def main() -> None:
    scripts = {script.stem: script for script in sorted(ROOT.glob("examples/*.py"))}
    names = sys.argv[1:] or ["speed", "variants", *scripts]
    for folder in (OUTPUT, PICTURES):
        folder.mkdir(exist_ok=True)
    if "speed" in names:
        draw_speed()
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        list(pool.map(run_example, [scripts[name] for name in names if name in scripts]))
    for name in names:
        if (OUTPUT / f"{name}.png").exists():
            shrink(name)
        else:
            print(f"{name} made no plot, so its picture stays as it is.")


if __name__ == "__main__":
    main()
