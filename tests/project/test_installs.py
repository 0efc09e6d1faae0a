"""The main job runs from an installed copy, away from the checkout."""

import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLE = (ROOT / "README.md").read_text().split("```python\n")[1].split("```")[0]

pytestmark = pytest.mark.slow


def test_wheel_and_git_url(tmp_path):
    def run(*command):
        return subprocess.run(
            command, cwd=tmp_path, check=True, capture_output=True, text=True
        ).stdout

    venv.create(tmp_path / "env", with_pip=True)
    python = tmp_path / "env" / "bin" / "python"
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT)
    for source in (next(tmp_path.glob("*.whl")), f"git+{ROOT.as_uri()}"):
        run(python, "-m", "pip", "install", source, "corner")
        assert next(tmp_path.glob("env/**/blackjax_mfm/py.typed")).exists()
        output = run(python, "-m", "blackjax_mfm", "allen-cahn")
        assert "mode weights: 0." in output and "No warnings." in output
        assert "0.30" in run(python, "-c", EXAMPLE)
        run(python, "-m", "pip", "uninstall", "--yes", "blackjax_mfm")
