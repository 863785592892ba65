"""Put the JSON files of several `bench.speed` runs in one table, a column for each."""

import argparse
import json
from pathlib import Path

from bench.report import table


def merge(paths: list[Path]) -> str:
    runs = [json.loads(Path(path).read_text()) for path in paths]
    titles = ["{backend} ({device}), JAX {jax}".format(**run["machine"]) for run in runs]
    columns = [{(row["work"], row["against"]): row["text"] for row in run["rows"]} for run in runs]
    names = dict.fromkeys(name for column in columns for name in column)
    rows = [[*name, *(column.get(name, "") for column in columns)] for name in names]
    return table(["work", "against", *titles], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    print(merge(parser.parse_args().files))
