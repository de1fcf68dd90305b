"""The command `lgbfgs-probe`, which goes from files to a saved head and on to predictions. Only `main` is public."""

import sys
from importlib.util import find_spec

NEEDED = {"sklearn": "scikit-learn", **{name: name for name in ("pandas", "matplotlib", "xopen", "webencodings")}}


def main() -> None:
    if missing := [name for module, name in NEEDED.items() if find_spec(module) is None]:
        sys.exit(
            f'lgbfgs-probe needs {", ".join(missing)}, from the extra "probe" of torch-lgbfgs: '
            'pip install ".[probe]" in its clone'
        )
    try:
        from .run import run_command

        run_command()
    except KeyboardInterrupt:
        print("lgbfgs-probe: interrupted. No file was left half written.", file=sys.stderr)
        sys.exit(130)
