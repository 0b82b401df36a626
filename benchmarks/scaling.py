"""Large batches, batches with problems that never converge, and float32."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from benchmarks.timing import begin, header, in_own_process, peak_memory, race, row, timed
from benchmarks.workloads import WORKLOADS

MANY = 10_000_000


def growth(workload):
    batched, data = jc.batch(workload.solve), workload.data(10 * workload.batch)
    tenths = np.split(data, 10)
    batched(tenths[0])
    usual, tenfold = race(
        lambda: [batched(tenth).status for tenth in tenths], lambda: batched(data), rounds=3
    )
    single = in_own_process(converged_in_float32, workload.name)
    row(workload.name, f"{tenfold / usual:.2f}", f"{single:.2%}")


def converged_in_float32(name):
    """Run it in a new process: JAX goes on treating a NumPy constant as it first met it."""
    workload = WORKLOADS[name]
    return float(np.mean(jc.batch(workload.solve)(np.float32(workload.data())).success))


def stragglers():
    """One problem in a hundred gets a cusp at its answer, where no KKT conditions hold."""
    workload = WORKLOADS["half_disk"]

    def solve(p, cusp):
        return jc.minimize(
            lambda x: workload.objective(x, p, jnp) + cusp * jnp.cbrt((x - 0.3) ** 2).sum(),
            workload.start(p, jnp),
            constraints=jc.Inequality(lambda x: workload.inequality(x, p, jnp)),
            solver=jc.InteriorPoint(),
        )

    batched, data = jc.batch(solve), workload.data()
    cusps = np.where(np.arange(len(data)) % 100 == 0, 20.0, 0.0)
    solution = batched(data, cusps)
    clean, mixed = race(lambda: batched(data, 0 * cusps), lambda: batched(data, cusps))
    failed = ~np.asarray(solution.success)
    print(
        f"half_disk with {failed.mean():.1%} that never converge, after a mean of "
        f"{solution.steps[failed].mean():.0f} steps: {mixed / clean:.2f} times as long"
    )


def memory():
    jax.config.update("jax_enable_x64", True)
    workload = WORKLOADS["half_disk"]
    data = workload.data(MANY)
    seconds, solution = timed(lambda: jc.batch(workload.solve)(data))
    arrays = sum(leaf.nbytes for leaf in [data, *jax.tree.leaves(solution)]) / 2**20
    print(
        f"{MANY:,} half_disk problems: {seconds:.0f} s, and the process peaks at "
        f"{peak_memory() - arrays:.0f} MiB beyond {arrays:.0f} MiB of inputs and outputs"
    )


def main():
    begin()
    in_own_process(memory)
    stragglers()
    print()
    header("workload", "time per problem at ten times the batch", "converged in float32")
    for workload in WORKLOADS.values():
        growth(workload)


if __name__ == "__main__":
    main()
