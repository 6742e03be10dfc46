"""The features that are crossed, and the identities that a fit must obey. Each is one entry."""

import io
import itertools

import numpy as np
import pandas as pd

import lgnb_sm
import lgnb_sm.formula.api as smf

GROUPS, EACH = 6, 15
CHAIN = np.eye(GROUPS, k=1) + np.eye(GROUPS, k=-1)
SAMPLING = {"chains": 2, "draws": 40, "burn": 40, "seed": 1, "progress": False}

#: Each feature's settings, by axis. Two features of one axis exclude each other. ``usual`` is the
#: family that a feature takes when it is not crossed with one.
AXES = {
    "family": {
        name: {"family": name}
        for name in (
            *("poisson", "nb2", "nb1", "lgnb"),
            *("lognormal_poisson", "inverse_gaussian_poisson", "compoisson"),
            *("nbp", "generalized_poisson"),
        )
    },
    "zeros": {name: {"zeros": name} for name in ("zero_inflated", "hurdle", "zero_truncated")},
    "random": {
        "intercepts": {"random": " + (1 | g)"},
        "slopes": {"random": " + (1 + x || g)"},
        "ar1": {"random": " + ar1(t | g)"},
        "smooth": {"random": " + s(t, k=5)"},
    },
    "absorbed": {
        "absorbed": {"model": {"absorb": ["h"]}},
        "trends": {"model": {"absorb": ["h[e]"]}},
    },
    "instruments": {"instrument": {"instrument": " | v ~ u1 + u2"}},
    "ranges": {"upper": {"model": {"upper": "most"}}},
    "terms": {"offset": {"fixed": " + offset(0.1 * h)"}, "i": {"fixed": " + i(t // 4, ref=1)"}},
    "spatial": {
        "car": {"model": {"spatial": lgnb_sm.CAR(CHAIN, "area")}},
        "bym2": {"model": {"spatial": lgnb_sm.BYM2(CHAIN, "area")}},
    },
    "dispersion": {"dispersion": {"model": {"dispersion": "~ z"}, "usual": "nb2"}},
    "weights": {
        name: {"model": {name: "w"}} for name in ("freq_weights", "weights", "var_weights")
    },
    "errors": {
        "hc1": {"fit": {"cov_type": "HC1"}},
        "cluster": {"fit": {"cov_type": "cluster", "cov_kwds": {"groups": "t"}}},
        "cr3": {"fit": {"cov_type": "CR3", "cov_kwds": {"groups": "t"}}},
        "strata": {"fit": {"cov_type": "cluster", "cov_kwds": {"groups": "t", "strata": "h"}}},
    },
    "constraints": {"constraints": {"constraints": "x + z = 0.5"}},
    "method": {
        "gmm": {"fit": {"method": "gmm"}},
        "quasi": {"fit": {"method": "quasi"}},
        "moments": {"fit": {"method": "moments"}, "usual": "nb2"},
        "mh": {"fit": {"method": "mh", **SAMPLING}},
        "gibbs": {"fit": {"method": "gibbs", **SAMPLING}, "usual": "nb2"},
        "vb": {"fit": {"method": "vb", "seed": 1}, "usual": "lgnb"},
    },
}
FEATURES = {name: settings for axis in AXES.values() for name, settings in axis.items()}
PAIRS = [
    pair for axes in itertools.combinations(AXES.values(), 2) for pair in itertools.product(*axes)
]


def settings_of(pair):
    """The settings of two features together."""
    found = {"model": {"exposure": "e"}, "fit": {"method": "mle"}}
    found |= dict.fromkeys(("fixed", "random", "instrument"), "")
    for key, value in itertools.chain(*(FEATURES[name].items() for name in pair)):
        found[key] = found[key] | value if isinstance(value, dict) else value
    return found


def counts(settings):
    """Over-dispersed counts with extra zeros, in which every effect of ``AXES`` is present."""
    rng, n = np.random.default_rng(0), GROUPS * EACH
    g, t = np.divmod(np.arange(n), EACH)
    data = pd.DataFrame({"g": g, "t": t, "h": t % 3, "area": rng.permutation(g)})
    data = data.assign(x=rng.normal(size=n), z=rng.normal(size=n), e=rng.uniform(1, 2, n))
    data = data.assign(f=rng.choice(["a", "b"], n), w=rng.integers(1, 3, n))
    effects = 0.5 * np.cos(2 * g) + 0.3 * np.sin(g) * data.x + 0.4 * np.sin(data.area)
    mean = data.e * np.exp(1.2 + 0.3 * data.x + 0.2 * data.z + 0.2 * data.h + effects)
    data["y"] = rng.negative_binomial(4, 4 / (4 + mean)) * (rng.random(n) > 0.1)
    data = data.assign(u1=rng.normal(size=n), u2=rng.normal(size=n))
    data["v"] = data.u1 + data.u2 + rng.normal(size=n)
    data["most"] = np.where(data.y > 9, np.inf, data.y)
    data["y"] = data.y.clip(upper=10) if "upper" in settings["model"] else data.y
    data.index = [f"row {j}" for j in range(n)]
    return data[data.y > 0] if settings.get("zeros") == "zero_truncated" else data


def fit(settings, data):
    """The results for some settings."""
    family, options = settings.get("family", settings.get("usual", "poisson")), settings["model"]
    if "zeros" in settings:
        function, options = settings["zeros"], options | {"family": family}
    elif family in ("nb1", "nb2", "nbp"):
        function, options = "negativebinomial", options | {"loglike_method": family}
    else:
        function = family
    formula = "y ~ x + z + f{fixed}{random}{instrument}".format(**settings)
    model = getattr(smf, function)(formula, data, **options)
    if "constraints" in settings:
        return model.fit_constrained(settings["constraints"], **settings["fit"])
    return model.fit(**settings["fit"])


def _without(settings, option):
    return settings | {"model": {k: v for k, v in settings["model"].items() if k != option}}


def _is_point(settings):
    return "seed" not in settings["fit"]


# An identity gives two fits that must agree, each with its rows; or None if it does not apply.


def loaded(settings, data, res):
    res.save(stream := io.BytesIO())
    return (res, data), (lgnb_sm.load(io.BytesIO(stream.getvalue())), data)


def shuffled(settings, data, res):
    rows = data.sample(frac=1, random_state=0)
    return ((res, data), (fit(settings, rows), rows)) if _is_point(settings) else None


def repeated(settings, data, res):
    if "freq_weights" not in settings["model"] or not _is_point(settings):
        return None
    rows = pd.concat([data, data[data.w == 2].rename("{} again".format)])
    return (res, data), (fit(_without(settings, "freq_weights"), rows), rows)


def dummies(settings, data, res):
    if "absorb" not in settings["model"]:
        return None
    if "s(" in settings["random"]:  # REML integrates dummies, and maximises absorbed levels
        return None
    written = settings["fixed"] + " + C(h)" + " + C(h):e" * ("h[e]" in settings["model"]["absorb"])
    twin = _without(settings, "absorb") | {"fixed": written}
    return (res, data), (fit(twin, data), data)


def zero_variance(settings, data, res):
    """Groups that are copies of each other have a variance of zero."""
    if "g)" not in settings["random"] or "ar1" in settings["random"] or not _is_point(settings):
        return None
    if "constraints" in settings and "x" in settings["random"]:  # a random slope evades them
        return None
    if "spatial" in settings["model"]:  # the copies would leave areas without rows
        return None
    if "weights" in settings["model"] or "cov_type" in settings["fit"]:  # it sums within groups
        return None
    rows = pd.concat(data[::2].assign(g=g).rename(f"{{}} in {g}".format) for g in range(3))
    return (fit(settings, rows), rows), (fit(settings | {"random": ""}, rows), rows)


IDENTITIES = (loaded, shuffled, repeated, dummies, zero_variance)
