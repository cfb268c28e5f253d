"""Where a benchmark gets its recordings, and how it runs the product and the peers on them."""

import hashlib
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.processes import RowError, Run, run_timed
from livissfm_ros import simulation
from livissfm_ros.simulation.options import Faults
from livissfm_ros.simulation.truth import TRUTH_FILE, Truth


@dataclass
class Bench:
    work: Path
    data: Path | None = None
    peers_python: str = sys.executable
    settings: tuple[str, ...] = ()
    duration_s: float | None = None
    row: str = "row"  # names the output folders
    seed: int = 0
    _warm: bool = field(default=False, init=False)

    def simulated(self, scene: str, **options: Any) -> Truth:
        """Cached until the options or the simulator change. Faults are derived from the faultless recording."""
        if self.duration_s:
            options["duration_s"] = min(self.duration_s, options.get("duration_s", self.duration_s))
        sources = b"".join(path.read_bytes() for path in sorted(Path(simulation.__file__).parent.glob("*.py")))
        key = hashlib.sha256(repr(sorted(options.items())).encode() + sources).hexdigest()[:10]
        folder = self.work / "recordings" / f"{scene}-{self.seed}-{key}"
        if (folder / TRUTH_FILE).exists():
            return Truth.load(folder)
        shutil.rmtree(folder, ignore_errors=True)
        if faults := {name: options.pop(name) for name in Faults.model_fields if name in options}:
            return simulation.derive(self.simulated(scene, **options).folder, folder, **faults)
        return simulation.record(scene, self.seed, folder, **options)

    def real(self, name: str) -> Path:
        if self.data is None or not (self.data / name / "bag").exists():
            raise RowError(f"needs --data with {name}/bag")
        return self.data / name

    def product(self, bag: Path, *flags: str, label: str = "livissfm") -> Run:
        out = self.fresh(label)
        settings = [word for setting in self.settings for word in ("--set", setting)]
        return run_timed([sys.executable, "-m", "livissfm_ros", "run", bag, "--out", out, *settings, *flags], out)

    def peer(self, name: str, bag: Path, range_m: float = 100.0) -> Run:
        out = self.fresh(name)
        return run_timed([self.peers_python, Path(__file__).with_name("peers.py"), name, bag, out, range_m], out)

    def warm_up(self) -> None:
        """Fill the kernel cache, so that no timed run compiles."""
        if not self._warm:
            self.product(self.simulated("room", image_size=(400, 400), points_per_s=50_000).bag, label="warm-up")
            self._warm = True

    def fresh(self, label: str) -> Path:
        """An earlier run's folder would be resumed, not mapped."""
        out = self.work / "runs" / f"{self.row.replace('/', '-')}-{self.seed}-{label}"
        shutil.rmtree(out, ignore_errors=True)
        return out
