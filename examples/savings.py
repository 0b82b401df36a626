"""How much should a household consume today? One problem for each level of wealth."""

import time

import jax.numpy as jnp

import jaxcon as jc

INCOME, INTEREST, PATIENCE = 1.0, 1.03, 0.96


def plan(wealth):
    def utility(consumption):
        tomorrow = INTEREST * (wealth - consumption) + INCOME
        return jnp.log(consumption) + PATIENCE * jnp.log(tomorrow)

    return jc.maximize(utility, wealth / 2, domain=jc.Interval(0.0, wealth))


wealth = jnp.linspace(0.2, 4.0, 100_001)
solve = jc.batch(plan)
solve(wealth)  # compiles
began = time.perf_counter()
solution = solve(wealth)
seconds = time.perf_counter() - began

print(solution)
print(
    f"\nSolved in {1000 * seconds:.0f} ms. The multiplier is the value of being able to borrow.\n"
)
print(f"{'wealth':>8}{'consumes':>10}{'closed form':>13}{'multiplier':>12}")
exact = jnp.minimum(wealth, (wealth + INCOME / INTEREST) / (1 + PATIENCE))
for i in range(0, wealth.size, 10_000):
    print(
        f"{wealth[i]:8.2f}{solution.x[i]:10.4f}{exact[i]:13.4f}{solution.multipliers.domain[i]:12.4f}"
    )
