"""The README, the manual and the examples run as written, and the package runs once installed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.slow


def run(*command, cwd, path=ROOT, **variables):
    environment = os.environ | {"PYTHONPATH": str(path), "MPLBACKEND": "Agg"} | variables
    if "JAXFW_DATA" in environment:
        environment["JAXFW_DATA"] = os.path.abspath(environment["JAXFW_DATA"])
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_code_of_each_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(BLOCK.findall(page.read_text())))
    run(sys.executable, script, cwd=tmp_path, JAX_DISABLE_MOST_OPTIMIZATIONS="1")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_each_example_passes_its_own_check(example, tmp_path):
    assert run(sys.executable, example, cwd=tmp_path).strip()


def test_the_wheel_solves_outside_the_checkout(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "jaxfw", source / "jaxfw", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = (sys.executable, "-m", "pip", "--quiet")
    run(*pip, "wheel", "--no-deps", source, cwd=tmp_path, path="")
    run(*pip, "install", "--no-deps", "--target", installed, *tmp_path.glob("*.whl"), cwd=tmp_path)

    def modules(root):
        return {path.relative_to(root) for path in root.glob("jaxfw/**/*.py")}

    assert modules(installed) == modules(ROOT)
    program = f"""
import sys
for extra in ("highspy", "rustworkx", "matplotlib", "tqdm", "sklearn"):
    sys.modules[extra] = None
import jaxfw as fw
assert fw.__file__.startswith({str(installed)!r})
print(fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), [1, 0]).check().x.round(3))
"""
    assert run(sys.executable, "-c", program, cwd=tmp_path, path=installed) == "[0.5 0.5]\n"
