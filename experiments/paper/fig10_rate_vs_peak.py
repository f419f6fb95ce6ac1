"""Figure 10: mean sum rate against the peak-to-average power ratio, per loopback gain."""

from wpcn_jax import reproduce

study = reproduce.Study(reproduce.Settings(draws=1000, seed=0, reading="formula"), progress=True)
result = reproduce.rate_vs_peak(
    study,
    peak_ratios=(2, 3, 5, 10, 20, 50, 100),
    loopbacks_db=(-80, -60, -40),
    users=10,
    p_avg_dbm=20,
)
print(result.save("results/experiments"))
