import argparse
import logging

from threadpoolctl import threadpool_limits

from benchmarks.studies.runner import study_names, table_rows


def main() -> None:
    logging.disable(logging.WARNING)  # the studies use settings that a user would be warned of
    known = study_names()
    parser = argparse.ArgumentParser(
        "python -m benchmarks.studies", description="The papers' figures beside ours."
    )
    parser.add_argument("names", nargs="*", type=str.upper, metavar="NAME", help=f"of {', '.join(known)}")
    parser.add_argument("--seeds", type=int, default=3, choices=range(1, 101), metavar="N")
    arguments = parser.parse_args()
    for name in set(arguments.names).difference(known):
        parser.error(f"there is no study {name}; choose from {', '.join(known)}")
    print(
        f"| Study | Figure | Paper | Ours, median | Range of {arguments.seeds} seeds |\n|---|---|---|---|---|"
    )
    with threadpool_limits(1):
        for name in arguments.names or known:
            for row in table_rows(name, arguments.seeds):
                print(row, flush=True)


main()
