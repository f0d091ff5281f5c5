"""What all the replications share."""

import logging
import sys
from pathlib import Path

logging.getLogger("pymc").setLevel(logging.ERROR)

QUIET = {"random_seed": 1, "progressbar": False}


def show(title, table, digits=3):
    print(title, table.round(digits).to_string(), "", sep="\n", flush=True)


def data_sets(default):
    """The script's first argument, which makes a study shorter or longer."""
    return int(sys.argv[1]) if sys.argv[1:] else default


def save(figure):
    """As a PNG file in the working directory, named after the script."""
    figure.savefig(Path(sys.argv[0]).with_suffix(".png").name)
