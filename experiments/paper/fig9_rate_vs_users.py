"""Figure 9: mean sum rate against the number of users, per loopback gain."""

from wpcn_jax import reproduce

study = reproduce.Study(reproduce.Settings(draws=1000, seed=0, reading="formula"), progress=True)
result = reproduce.rate_vs_users(
    study,
    users=range(2, 11),
    loopbacks_db=(-80, -60, -40),
    p_avg_dbm=20,
    peak_ratio=2,
)
print(result.save("results/experiments"))
