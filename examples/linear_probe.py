"""Fit a linear probe on a file of features. This is the command `lgbfgs-probe`; `--help` lists its flags."""

from torch_lgbfgs.command import main

if __name__ == "__main__":
    main()
