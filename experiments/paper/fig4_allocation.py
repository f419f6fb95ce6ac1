"""Figure 4: time and power for ten users with perfect cancellation. The noise is 1."""

from wpcn_jax import reproduce

study = reproduce.Study(reproduce.Settings(seed=0), progress=True)
result = reproduce.allocation(
    study,
    users=10,
    p_avg=100.0,
    peak_ratios=(2, 5),
    draw=0,
)
print(result.save("results/experiments"))
