"""It stands for anybody's program: it reads input.txt from its folder, and writes output.csv there.

Water drains from a tank through a hole, by Torricelli's law, and the program stops when the level is down to 5 cm.
"""

import math
from pathlib import Path

STEP, LOWEST = 0.05, 0.05  # s, m

settings = dict(line.split(" = ") for line in Path("input.txt").read_text().splitlines())
level, hole, time = float(settings["level"]), float(settings["hole"]), 0.0


def fall(level: float) -> float:
    radius = 0.5 if settings["shape"] == "cylinder" else 0.3 + 0.2 * level
    return 0.6 * hole * math.sqrt(2 * 9.81 * level) / (math.pi * radius**2)


rows = [(time, level)]
for wanted in map(float, settings["times"].split()[1:]):
    while time < wanted and level > LOWEST:
        step = min(STEP, wanted - time)
        time, level = time + step, level - step * fall(level - step / 2 * fall(level))
    rows.append((time, level))
    if level <= LOWEST:
        break
Path("output.csv").write_text("time,level\n" + "".join(f"{time:.7g},{level:.7g}\n" for time, level in rows))
