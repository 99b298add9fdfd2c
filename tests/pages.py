"""Runs the code of the manual's pages. `python -m tests.pages` redraws their pictures."""

import contextlib
import os
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib
import pandas as pd

import gpts

ROOT = Path(__file__).parent.parent
_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
_BLOCK_OR_CELL = re.compile(rf"{_BLOCK.pattern}|\| `([^`]+)` (?=\|)", _BLOCK.flags)
TUTORIALS = [ROOT / f"docs/{name}.md" for name in ("retail", "load", "network")]


def snippets(page):
    """Each Python block and each call in a table of calls, padded to have the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    found = (_BLOCK_OR_CELL if page.stem == "migrating" else _BLOCK).finditer(text)
    return [
        "\n" * text.count("\n", 0, match.start(match.lastindex)) + match[match.lastindex] for match in found
    ]


def run(page):
    names = {"__name__": "__main__"}
    for snippet in snippets(page):
        exec(compile(snippet, str(page), "exec"), names)


def pictures(page):
    return set(re.findall(r"\]\(img/(.+?)\)", page.read_text(encoding="utf-8")))


def write_sales(shared):
    """The file of the retail tutorial as it is published, from the benchmark's long copy."""
    long = pd.read_parquet(shared / "benchmark/data/pasta_promo.parquet").dropna()
    wide = long.pivot(index="ds", columns="unique_id").astype(int).rename_axis("DATE")
    promo = wide.promo.rename(columns=lambda name: name.replace("QTY", "PROMO"))
    wide.y.join(promo).to_csv("hierarchical_sales_data.csv")


def main():
    if not os.environ.get("GPTS_SHARED"):
        raise SystemExit("set GPTS_SHARED to the folder with the public data")
    shared, images = Path(os.environ["GPTS_SHARED"]).resolve(), ROOT.resolve() / "docs/img"
    matplotlib.use("agg")
    gpts.Forecaster().fit(gpts.dataset("m3-monthly")).plot(h=18).savefig(images / "forecast.png")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_sales(shared)
        for page in TUTORIALS:
            run(page)
            for name in pictures(page):
                shutil.copy(name, images)


if __name__ == "__main__":
    main()
