"""jaxcon beside its peers on the six workloads, with every answer checked against IPOPT's.

python -m benchmarks.throughput [NAME ...]
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks.peers import PEERS, TOL
from benchmarks.timing import begin, header, measure, race, row, timed
from benchmarks.workloads import WORKLOADS

CHECKED = 500
PEER_SECONDS = 1.0
# The least share of right answers. A problem with several local minima is allowed more others.
ACCURACY = dict.fromkeys(WORKLOADS, 0.99) | {"unicycle": 0.95}


class Peer(NamedTuple):
    call: Callable
    size: int
    answers: np.ndarray
    seconds: float


def judge(workload, data, reference):
    """A function giving the share of answers that are feasible and as good as `reference`."""

    @jax.jit
    @jax.vmap
    def assess(x, p):
        lower, upper = workload.bounds(p, jnp)
        violations = [lower - x, x - upper]
        violations += [jnp.abs(workload.equality(x, p, jnp))] if workload.equality else []
        violations += [-workload.inequality(x, p, jnp)] if workload.inequality else []
        return workload.objective(x, p, jnp), jnp.concatenate(violations).max()

    best = assess(reference[: len(data)], data)[0]
    limit = best + 1e-6 * (1 + jnp.abs(best))

    def share(answers):
        size = min(len(answers), len(data))
        value, violation = assess(answers[:size], data[:size])
        return float(jnp.mean((violation <= 1e-6) & (value <= limit[:size])))

    return share


def sized(prepare, data):
    """A peer on as many problems as take it about a second."""
    size = 4
    while True:
        call = prepare(data[:size])
        call()
        seconds, answers = timed(call)
        if seconds > PEER_SECONDS / 4 or size == len(data):
            return Peer(call, size, answers, seconds)
        size = min(len(data), 8 * size, math.ceil(size * PEER_SECONDS / seconds))


def compare(workload):
    data, accuracy = workload.data(), ACCURACY[workload.name]

    def solve(p):
        return workload.solve(p, tol=TOL)

    builders = {name: build(workload) for name, build in PEERS.items()}
    share = judge(workload, data[:CHECKED], builders["IPOPT"](data[:CHECKED])())
    peers = {name: sized(prepare, data) for name, prepare in builders.items() if prepare}
    shares = {name: share(peer.answers) for name, peer in peers.items()}
    correct = [name for name in peers if shares[name] >= accuracy]

    batched, plain, single = jc.batch(solve), jax.jit(jax.vmap(solve)), jax.jit(solve)
    first, solution = timed(lambda: batched(data))
    on_device = jnp.asarray(data)
    timed(lambda: plain(on_device))
    seconds, plain_seconds, *raced = race(
        lambda: batched(data), lambda: plain(on_device), *(peers[name].call for name in correct)
    )
    times = {name: peer.seconds for name, peer in peers.items()}
    times.update(zip(correct, raced, strict=True))
    rates = {name: peer.size / times[name] for name, peer in peers.items()}
    fastest, compiling = max(correct, key=rates.get), first - seconds
    problems = list(on_device[:50])
    single(problems[0])
    latency = np.median([timed(lambda p=p: single(p))[0] for p in problems])

    with jc.backend("xla"):
        by_xla, some = jc.batch(solve), data[: len(data) // 8]
        xla_seconds, xla_compiling, _ = measure(lambda: by_xla(some), repeats=1)

    rate, right = len(data) / seconds, share(solution.x)
    saved = 1 / rates["IPOPT"] - 1 / rate
    speed = (
        workload.name,
        f"{rate:,.0f}",
        f"{right:.1%}",
        f"{fastest}, {rates[fastest]:,.0f}",
        f"{rate / rates[fastest]:.1f}",
    )
    costs = (
        workload.name,
        f"{len(data):,}",
        f"{float(solution.steps.mean()):.1f}",
        f"{plain_seconds / seconds:.1f}",
        f"{compiling:.1f}",
        f"{1e6 * latency:,.0f}",
        f"{math.ceil(compiling / saved):,}" if saved > 0 else "never",
        f"{len(some) / xla_seconds:,.0f} ({xla_compiling:.0f} s)",
    )
    others = [f"{rates[n]:,.0f} ({shares[n]:.1%})" if n in peers else "" for n in PEERS]
    return speed, costs, (workload.name, *others), right >= accuracy


def main():
    begin()
    header("workload", "jaxcon, solves/s", "right", "fastest correct peer", "ratio")
    results = []
    for name in sys.argv[1:] or WORKLOADS:
        results.append(compare(WORKLOADS[name]))
        row(*results[-1][0])
    print()
    times = "plain vmap ÷ jc.batch", "compile, s", "one solve, µs"
    header("workload", "batch", "mean steps", *times, "overtakes IPOPT at", "XLA route, solves/s")
    for result in results:
        row(*result[1])
    print()
    header("solves/s (right)", *PEERS)
    for result in results:
        row(*result[2])
    if not all(result[3] for result in results):
        raise SystemExit("Too few of jaxcon's answers are right.")


if __name__ == "__main__":
    main()
