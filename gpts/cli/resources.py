"""The commands that make something to forecast with: ``dataset``, ``learn-priors`` and ``config``."""

import importlib
import sys
from argparse import Namespace

import gpts
from gpts.cli import files, options
from gpts.errors import require


def dataset(args: Namespace) -> None:
    files.write_table(gpts.dataset(args.name, args.part), args.output)


def learn_priors(args: Namespace) -> None:
    require("pyro", "priors")
    same = ("config", "freq", "season_length", "duplicates", "aggregate")
    settings = {name: getattr(args, name) for name in same} | options.hardware(args)
    gpts.Forecaster(**settings)  # refuses bad options before the file is read
    settings |= {name: value for name in ("steps", "seed") if (value := getattr(args, name)) is not None}
    frame = files.read_series(args.file, args)
    learned = gpts.learn_priors(frame, progress=options.shows_progress(args), **settings)
    learned.save(args.output)
    files.show_table(importlib.import_module("gpts.learning").prior_table(learned))


def config(args: Namespace) -> None:
    sys.stdout.write(str(gpts.Config.load(args.config)))
