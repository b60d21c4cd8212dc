"""Simulated workers, for busy.py: real ones of dask, in one process, whose tasks sleep for measured times.

python sleepers.py ADDRESS COUNT TIMES.json
"""

import asyncio
import json
import logging
import random
import sys
import time
from pathlib import Path
from typing import Any

import dask.config
import numpy as np
from distributed import Worker

from clearstack.recipes.methods import recipe_for
from clearstack.runtime.flow import sinks, window
from clearstack.runtime.flow.tiles import Slab, Work
from clearstack.runtime.plan import PART
from clearstack.settings.verbs import Denoise
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.stack import Stack
from clearstack.storage.store.pieces import Decoder, Piece

# A worker's own upkeep, which on a cluster would not share two cores with 255 others.
_QUIET = {
    "distributed.admin.tick.interval": "10s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.admin.system-monitor.interval": "600s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "600s",
}


def simulate(times: dict[str, list[float]]) -> None:
    """Each task leaves the notes that the client reads, and no pixels."""
    noise = np.random.default_rng(0).integers(100, 140, (8, 128, 128, 3), np.uint8)
    recipe = recipe_for(layout := array_layout(noise.shape, noise.dtype), Denoise())
    found = recipe.survey(Stack(layout, [noise], layout.axes).read, layout.box[0])
    findings = recipe.findings(found).to_document()

    def sleep(kind: str, share: float = 1) -> None:
        time.sleep(share * random.choice(times[kind]))

    def decode(decoder: Decoder, piece: Piece) -> None:
        sleep("decoding", len(piece.frames) / PART)
        timing = [(frame, 1, False) for frame in piece.frames]
        decoder.notes.write(piece.frames.start, [timing, [(seam.start, "") for seam in piece.seams]])

    def survey(work: Work, slab: Slab) -> Any:
        sleep("survey")
        work.surveys.write(slab.frames.start, findings)
        return found

    Decoder.decode, Work.survey = decode, survey
    Work.restore = lambda *_: sleep("tile")
    sinks._PartWork.write = lambda *_: sleep("encoding")
    window._carry_out = lambda _: sleep("freeing")


async def serve(address: str, count: int) -> None:
    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    workers = [await Worker(address, nthreads=1, **options) for _ in range(count)]
    await workers[0].finished()


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    dask.config.set(_QUIET)
    simulate(json.loads(Path(sys.argv[3]).read_text()))
    asyncio.run(serve(sys.argv[1], int(sys.argv[2])))
