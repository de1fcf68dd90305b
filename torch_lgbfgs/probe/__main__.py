"""`python -m torch_lgbfgs.probe` is `lgbfgs-probe`."""

from ..command import main

if __name__ == "__main__":
    main()
