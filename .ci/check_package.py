"""Build the wheel and the sdist, and run the README's example from clean installs."""

import re
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # `build` makes the wheel from the sdist, which checks that too.
        run(folder, sys.executable, "-m", "build", "--outdir", folder, ROOT)
        (wheel,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
        if "implicit_jax/py.typed" not in zipfile.ZipFile(wheel).namelist():
            sys.exit("The wheel lacks py.typed.")
        print(f"Built {wheel.name} and {sdist.name}.")
        for label, source in (("wheel", wheel), ("git", f"git+{ROOT.as_uri()}")):
            venv.create(folder / label, with_pip=True)
            python = folder / label / "bin" / "python"
            run(folder, python, "-m", "pip", "install", "--quiet", source)
            print(f"README example, installed from {label}:")
            print(run(folder, python, "-I", "-W", "error", "-c", example))


def run(folder: Path, *command: str | Path) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


if __name__ == "__main__":
    main()
