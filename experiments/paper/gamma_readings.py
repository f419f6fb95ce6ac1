"""The crossovers of Figures 8 and 9 with γ by the paper's formula and by its text."""

from wpcn_jax import reproduce

study = reproduce.Study(reproduce.Settings(draws=1000, seed=0), progress=True)
result = reproduce.gamma_readings(
    study,
    powers_dbm=range(0, 41, 5),
    users=range(2, 11),
    loopback_db=-60,
)
print(result.save("results/experiments"))
