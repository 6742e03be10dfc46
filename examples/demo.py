"""Compare the models on the biochemists' article counts. Run it with `make demo`."""

import lgnb_sm
import lgnb_sm.formula.api as smf

data = lgnb_sm.datasets.load("biochemists")
formula = "art ~ fem + mar + kid5 + phd + ment"

fits = {
    "Poisson": smf.poisson(formula, data).fit(),
    "NB2": smf.negativebinomial(formula, data).fit(),
    "NB1": smf.negativebinomial(formula, data, loglike_method="nb1").fit(),
    "Lognormal": smf.lognormal_poisson(formula, data).fit(method="mle"),
    "ZINB": smf.zero_inflated(formula, data, family="nb2", inflation="~ ment").fit(),
    "LGNB": smf.lgnb(formula, data).fit(method="gibbs", seed=1),
}

print("Is the Poisson enough?", fits["Poisson"].overdispersion_tests(), sep="\n", end="\n\n")
print(fits["Poisson"].zero_test(), end="\n\n")
print(lgnb_sm.compare(fits), end="\n\n")
print(fits["LGNB"].summary())
