"""The log-linear model of Smets and Wouters (2007), American Economic Review 97(3)."""

import re

from pymc_indirect.dsge import Model

_COEFFICIENTS = """
delta = 0.025; lambda_w = 1.5; g_y = 0.18; eps_p = 10; eps_w = 10
gamma = 1 + gamma_bar/100
beta = 1/(1 + beta_bar/100)
bg = beta*gamma^(1 - sigma_c)
h = lam/gamma
rk_ss = gamma^sigma_c/beta - 1 + delta
w_ss = (alpha^alpha*(1 - alpha)^(1 - alpha)/(phi_p*rk_ss^alpha))^(1/(1 - alpha))
k_y = phi_p*((1 - alpha)*rk_ss/(alpha*w_ss))^(alpha - 1)
i_y = (gamma - 1 + delta)*k_y
c_y = 1 - g_y - i_y
z_y = rk_ss*k_y
c1 = h/(1 + h)
c2 = (sigma_c - 1)*(1 - alpha)*z_y/(alpha*lambda_w*c_y*sigma_c*(1 + h))
c3 = (1 - h)/(sigma_c*(1 + h))
i1 = 1/(1 + bg)
i2 = i1/(gamma^2*varphi)
q1 = (1 - delta)/(rk_ss + 1 - delta)
z1 = (1 - psi)/psi
k1 = (1 - delta)/gamma
k2 = (1 - k1)*gamma^2*varphi
pi1 = iota_p/(1 + bg*iota_p)
pi2 = bg/(1 + bg*iota_p)
pi3 = (1 - bg*xi_p)*(1 - xi_p)/((1 + bg*iota_p)*xi_p*((phi_p - 1)*eps_p + 1))
w2 = i1*(1 + bg*iota_w)
w3 = i1*iota_w
w4 = i1*(1 - bg*xi_w)*(1 - xi_w)/(xi_w*((lambda_w - 1)*eps_w + 1))
r_bar = 100*((1 + pi_bar/100)*gamma^sigma_c/beta - 1)
"""

# These hold in the economy itself, and again in its copy with flexible prices and wages.
_REAL = """
y = c_y*c + i_y*i + z_y*z + e_g
c = c1*c(-1) + (1 - c1)*c(+1) + c2*(l - l(+1)) - c3*rr + e_b
i = i1*i(-1) + (1 - i1)*i(+1) + i2*q + e_i
q = q1*q(+1) + (1 - q1)*rk(+1) - rr + e_b/c3
y = phi_p*(alpha*ks + (1 - alpha)*l + e_a)
ks = k(-1) + z
z = z1*rk
k = k1*k(-1) + (1 - k1)*i + k2*e_i
rk = l - ks + w
mu_p = alpha*(ks - l) + e_a - w
mu_w = w - sigma_l*l - (c - h*c(-1))/(1 - h)
"""
_COPIED = ["y", "c", "i", "q", "k", "ks", "z", "rk", "l", "w", "rr", "mu_p", "mu_w"]

_NOMINAL = """
rr = r - pi(+1)
pi = pi1*pi(-1) + pi2*pi(+1) - pi3*mu_p + e_p
w = i1*w(-1) + (1 - i1)*(w(+1) + pi(+1)) - w2*pi + w3*pi(-1) - w4*mu_w + e_w
r = rho*r(-1) + (1 - rho)*(r_pi*pi + r_y*(y - yp)) + r_dy*(y - yp - y(-1) + yp(-1)) + e_r
e_a = rho_a*e_a(-1) + sigma_a*eta_a
e_b = rho_b*e_b(-1) + sigma_b*eta_b
e_g = rho_g*e_g(-1) + sigma_g*eta_g + rho_ga*sigma_a*eta_a
e_i = rho_i*e_i(-1) + sigma_i*eta_i
e_r = rho_r*e_r(-1) + sigma_r*eta_r
e_p = rho_p*e_p(-1) + sigma_p*(eta_p - ma_p*eta_p(-1))
e_w = rho_w*e_w(-1) + sigma_w*(eta_w - ma_w*eta_w(-1))
dy = y - y(-1) + gamma_bar
dc = c - c(-1) + gamma_bar
dinve = i - i(-1) + gamma_bar
dw = w - w(-1) + gamma_bar
labobs = l + l_bar
pinfobs = pi + pi_bar
robs = r + r_bar
"""

_MODE = {
    "sigma_a": 0.45178828166212176,
    "sigma_b": 0.24246070101377046,
    "sigma_g": 0.5200103192082884,
    "sigma_i": 0.45010690608083065,
    "sigma_r": 0.23983932548400175,
    "sigma_p": 0.141123850778673,
    "sigma_w": 0.24439160123349973,
    "rho_a": 0.9587740953362461,
    "rho_b": 0.18243934512556007,
    "rho_g": 0.9761614150464989,
    "rho_i": 0.7095693238736019,
    "rho_r": 0.1271314763130675,
    "rho_p": 0.9038073405580113,
    "rho_w": 0.9718537740244471,
    "ma_p": 0.7448718466831306,
    "ma_w": 0.8881459266182488,
    "varphi": 5.488197009060616,
    "sigma_c": 1.3951928979514387,
    "lam": 0.7124006351787524,
    "xi_w": 0.737541323772002,
    "sigma_l": 1.9198838416864004,
    "xi_p": 0.6562662602975502,
    "iota_w": 0.5919983094973862,
    "iota_p": 0.22835401911534914,
    "psi": 0.5472131292389921,
    "phi_p": 1.6149795879763305,
    "r_pi": 2.029467403441132,
    "rho": 0.8153248720213849,
    "r_y": 0.08468690532858184,
    "r_dy": 0.22292570806394757,
    "pi_bar": 0.8179822205381722,
    "beta_bar": 0.16065411471321542,
    "l_bar": -0.10306516698580762,
    "gamma_bar": 0.43202637481051603,
    "rho_ga": 0.5261212194708431,
    "alpha": 0.19280045641815527,
}


def smets_wouters() -> Model:
    """The medium-scale model, with the authors' posterior mode as its ``calibration``.

    Its observables are ``dy``, ``dc``, ``dinve``, ``dw``, ``labobs``, ``pinfobs`` and ``robs``. The flexible economy's
    variables end in ``_flex``. The five parameters that the authors fix are constants.

    Returns
    -------
    Model
        The model, with its ``calibration``.
    """
    flexible = re.sub(rf"\b({'|'.join(_COPIED)})\b", r"\1_flex", _REAL + "mu_p = 0; mu_w = 0")
    nominal = re.sub(r"\byp\b", "y_flex", _NOMINAL)
    letters = "abgirpw"
    observed = ["dy", "dc", "dinve", "dw", "labobs", "pinfobs", "robs"]
    return Model(
        _COEFFICIENTS + _REAL + flexible + nominal,
        variables=[*observed, *_COPIED, "pi", "r", *(f"{v}_flex" for v in _COPIED), *(f"e_{s}" for s in letters)],
        shocks=[f"eta_{s}" for s in letters],
        calibration=_MODE,
    )
