"""Calls `kpcosim.run` once for each line of input. Each answer is its wall and processor time."""

import json
import sys
import time

import kpcosim


def main(scenario: str) -> None:
    for _ in sys.stdin:
        wall = time.perf_counter()
        processor = time.process_time()
        kpcosim.run(scenario)
        print(json.dumps([time.perf_counter() - wall, time.process_time() - processor]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
