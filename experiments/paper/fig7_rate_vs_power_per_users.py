"""Figure 7: mean sum rate against average power, per number of users."""

from wpcn_jax import reproduce

study = reproduce.Study(reproduce.Settings(draws=1000, seed=0, reading="formula"), progress=True)
result = reproduce.rate_vs_power_per_users(
    study,
    powers_dbm=range(0, 41, 5),
    users=(2, 5, 10),
    peak_ratio=2,
    loopback_db=-60,
)
print(result.save("results/experiments"))
