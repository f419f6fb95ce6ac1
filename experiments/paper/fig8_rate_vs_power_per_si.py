"""Figure 8: mean sum rate against average power, per loopback gain."""

from wpcn_jax import reproduce

study = reproduce.Study(reproduce.Settings(draws=1000, seed=0, reading="formula"), progress=True)
result = reproduce.rate_vs_power_per_si(
    study,
    powers_dbm=range(0, 41, 5),
    loopbacks_db=(-80, -60, -40),
    users=10,
    peak_ratio=2,
)
print(result.save("results/experiments"))
