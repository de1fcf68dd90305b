"""The command's flags, its process group and its errors."""

import os
import warnings

import torch
import torch.distributed as dist

from .arguments import checked_arguments, make_parser
from .files.errors import DataError, DataWarning
from .fit import fit
from .inputs import warn
from .predictions import predict


def run_command() -> None:
    parser = make_parser()
    args = checked_arguments(parser)
    if "WORLD_SIZE" in os.environ:  # torchrun sets it
        if args.device.type != "cpu":
            args.device = torch.device(args.device.type, int(os.environ["LOCAL_RANK"]))
            torch.accelerator.set_device_index(args.device.index)
        dist.init_process_group(dist.get_default_backend_for_device(args.device))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = warn  # type: ignore[assignment]
            (predict if args.head else fit)(args)
    except (DataError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
