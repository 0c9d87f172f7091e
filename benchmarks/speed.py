"""Every method beside its fastest peer, on one core, and the time to start."""

import argparse

from threadpoolctl import threadpool_limits

from benchmarks import linear_speed, nonlinear_speed, startup

PARTS = {
    "startup": startup.report,
    "akf": linear_speed.report_akf,
    "faults": linear_speed.report_fault_detection,
    "linear": linear_speed.report_methods,
    "nonlinear": nonlinear_speed.report,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    only = parser.parse_args().only
    with threadpool_limits(1):
        for report in [PARTS[only]] if only else PARTS.values():
            report()


if __name__ == "__main__":
    main()
