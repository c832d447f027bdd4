"""One of the two processes that test_team.py starts. It prints what happened, as JSON."""

import json
import os
import sys
import warnings
import zlib
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np

import jaxrs
from jaxrs.many import routes
from jaxrs.runtime import deadline
from jaxrs.sampling import job
from jaxrs.sampling.team import Team
from jaxrs.sampling.verdicts import Judge
from models import classic

if __name__ == "__main__":  # before the import below starts JAX
    ADDRESS, RANK = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(ADDRESS, 2, RANK, coordinator_bind_address=ADDRESS)

from tests.checks import KEY, with_bound

COUNT = 300_000


def describe(error):
    public = next(kind for kind in type(error).__mro__ if kind.__name__ in jaxrs.__all__)
    return f"{public.__name__}: {error}"


def outcome(key, source, count=COUNT, **options):
    try:
        return zlib.crc32(jaxrs.draw(key, source, count, **options)["beta"].tobytes())
    except jaxrs.JaxrsError as error:
        return describe(error)


def many_outcome(key, chunks):
    """`chunks` gets the first data set of each that this process works on."""
    y, together = np.arange(12.0).reshape(6, 2), routes.Routes.together
    y[5, 0] = np.nan

    def watched(self, indices, devices):
        chunks.append(int(indices[0]))
        together(self, indices, devices)

    with (
        mock.patch.object(routes, "_MOST_IN_A_CHUNK", 2),
        mock.patch.object(routes.Routes, "together", watched),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            idata = jaxrs.sample_many(key, classic.normal_mean(y[0]), {"y": y})
        except jaxrs.JaxrsError as error:
            return describe(error)
    (draws,), found = idata.posterior.values(), idata.sample_stats
    return [zlib.crc32(x.values.tobytes()) for x in (draws, found["log_evidence"])] + [
        *found["failure"].values
    ]


def shared_outcomes():
    """These must not depend on the number of processes."""
    envelope = jaxrs.fit_envelope(KEY, classic.bioassay())
    raised, refitted = (with_bound(envelope, envelope.log_bound - by) for by in (0.1, 3))
    return {
        "model": outcome(KEY, envelope.model),
        "one draw": outcome(KEY, envelope, 1),
        "raised": [outcome(KEY, raised), raised.log_bound],
        "refitted": [outcome(KEY, refitted), refitted.log_bound],
    }


@contextmanager
def when_under_way(action):
    @contextmanager
    def bar(total, show, **__):
        yield lambda count: action()

    original, job.progress_bar = job.progress_bar, bar
    yield
    job.progress_bar = original


def stop_with_an_unsent_offender(rank, envelope):
    """Process 1 finds the bound exceeded in a late block, and is interrupted before it can tell."""
    envelope = with_bound(envelope, envelope.log_bound)
    exchange = Team.exchange
    judge = Judge._verdict
    exchanges = []

    def spoilt(self, index, block, *rest):
        late = rank and index >= 128
        return judge(self, index, block._replace(log_ratios=block.log_ratios + late), *rest)

    def interrupted(self, *arguments):
        exchanges.append(None)
        if rank and len(exchanges) == 2:
            raise KeyboardInterrupt
        return exchange(self, *arguments)

    with (
        mock.patch.object(Judge, "_verdict", spoilt),
        mock.patch.object(Team, "exchange", interrupted),
    ):
        try:
            jaxrs.draw(KEY, envelope, 10**7)
        except (jaxrs.BudgetError, KeyboardInterrupt) as error:
            return len(error.partial["beta"])


def main(rank):
    blocks, judge = [], Judge.__call__
    Judge.__call__ = lambda self, indices: blocks.extend(indices) or judge(self, indices)
    seen = {"shared": shared_outcomes(), "parities": sorted({index % 2 for index in blocks})}

    seen["many"] = many_outcome(KEY, seen.setdefault("chunks", []))
    seen["many with other keys"] = many_outcome(jax.random.key(rank), [])

    envelope = jaxrs.fit_envelope(KEY, classic.bioassay())
    seen["other keys"] = outcome(jax.random.key(rank), envelope)
    seen["alone"] = outcome(jax.random.key(rank), envelope, devices=jax.local_devices())
    improper = jaxrs.Model({"beta": jaxrs.real()}, lambda p: 0.0)
    seen["one refuses"] = outcome(KEY, improper if rank else envelope)
    with when_under_way(lambda: rank and deadline._deadline.set(0.0)):
        seen["one is late"] = outcome(KEY, envelope, 10**7, max_seconds=1000)
    seen["unsent offender"] = stop_with_an_unsent_offender(rank, envelope)
    print(json.dumps(seen), flush=True)

    with when_under_way(lambda: rank and os._exit(9)):
        print(json.dumps(outcome(KEY, envelope, 10**7)), flush=True)
    os._exit(1)  # JAX's own shutdown would wait for the dead process's heartbeat to lapse


if __name__ == "__main__":
    main(RANK)
