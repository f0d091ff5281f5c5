"""The small open economy of Tryphonides (2016, section 2.7)."""

from pymc_indirect.dsge import Model

_EQUATIONS = """
    rental = 1/beta - 1 + delta
    investment_share = delta*alpha/rental
    consumption_share = 1 - government_share - investment_share
    hours_weight = (sigma_c - 1)*(1 - alpha)/(wage_markup*consumption_share*sigma_c)
    price_slope = (1 - beta*xi_p)*(1 - xi_p)/(xi_p*(1 + curvature*(phi_p - 1)))
    wage_slope = (1 - beta*xi_w)*(1 - xi_w)/(xi_w*(1 + curvature*(wage_markup - 1)))
    # real_rate = r - pi(+1) + premium
    # gap = y - phi_p*technology
    # last_gap = y(-1) - phi_p*technology(-1)

    y = consumption_share*c + investment_share*investment + alpha*z + trade*s + spending
    c = c(+1) + hours_weight*(hours - hours(+1)) - real_rate/sigma_c
    rk(+1) = real_rate/(beta*rental)
    y = phi_p*(alpha*services + (1 - alpha)*hours + technology)
    c = world + (1 - openness)*s/sigma_c
    services = k(-1) + z
    z = rk*(1 - psi)/psi
    k = (1 - delta)*k(-1) + delta*investment
    markup = alpha*(services - hours) + technology - w
    (1 + beta*iota_p)*(pi - price_push) = iota_p*pi(-1) + beta*pi(+1) - price_slope*markup
    cpi = pi + openness*(s - s(-1))
    rk = w - services + hours
    (1 + beta)*(w - wage_push) = w(-1) + beta*(w(+1) + pi(+1)) - (1 + beta*iota_w)*pi + iota_w*pi(-1)
        - wage_slope*(w - sigma_l*hours - c)
    r = rho*r(-1) + (1 - rho)*(r_pi*cpi + r_y*gap) + r_dy*(gap - last_gap) + sigma_r*e_r
    pay = w + hours

    technology = rho_a*technology(-1) + sigma_a*e_a
    premium = rho_b*premium(-1) + sigma_b*e_b
    spending = rho_g*spending(-1) + sigma_g*e_g
    price_push = rho_p*price_push(-1) + sigma_p*e_p
    wage_push = rho_w*wage_push(-1) + sigma_w*e_w
    world = rho_c*world(-1) + sigma_world*e_world
"""

_STRUCTURE = {"beta": 0.99, "delta": 0.025, "alpha": 0.3, "government_share": 0.18, "sigma_c": 1.4, "sigma_l": 1.9}
_PRICES = {"phi_p": 1.6, "psi": 0.54, "xi_p": 0.65, "xi_w": 0.73, "iota_p": 0.22, "iota_w": 0.59}
_MARKETS = {"wage_markup": 1.5, "curvature": 10.0, "openness": 0.3, "trade": 0.3}
_RULE = {"rho": 0.81, "r_pi": 2.03, "r_y": 0.08, "r_dy": 0.22}
_PERSISTENCES = {"rho_a": 0.95, "rho_b": 0.8, "rho_g": 0.97, "rho_p": 0.5, "rho_w": 0.5, "rho_c": 0.9}
_SIZES = {"sigma_a": 0.45, "sigma_b": 0.1, "sigma_g": 0.52, "sigma_p": 0.14, "sigma_w": 0.24, "sigma_r": 0.1}


def small_open_economy() -> Model:
    """Smets and Wouters' (2007) economy without habits or adjustment costs, opened as in Galí and Monacelli (2005).

    It is the benchmark against which Tryphonides (2016, section 2.7) measures financial frictions. Its observables are
    ``y``, ``c``, ``investment``, ``hours``, ``w``, ``pay``, ``pi``, ``cpi`` and ``r``, in percent a quarter.

    Returns
    -------
    Model
        The source gives no parameter values. The calibration is near Smets and Wouters' mode where it has a
        counterpart there, and is otherwise ours.

    Notes
    -----
    The published equations do not determine the variables, so five of them are corrected.

    - The Phillips curve gets back its term in the price markup, without which prices respond to nothing.
    - The rental rate depends on capital services, and not on the capital that is still being built.
    - Consumption lowers the wage markup; the published sign raises it.
    - The policy rule has a shock of its own, where the source repeats that to government spending.
    - Expected consumption has the coefficient one, since there are no habits.

    Three assumptions close the model. World consumption and the shocks are AR(1) processes, potential output is what
    technology alone would give, and the coefficients are Smets and Wouters' functions of the deep parameters, without
    growth.
    """
    return Model(
        _EQUATIONS,
        variables="y c investment hours w pay pi cpi r rk s k services z markup "
        "technology premium spending price_push wage_push world",
        shocks="e_a e_b e_g e_p e_w e_r e_world",
        calibration=_STRUCTURE | _PRICES | _MARKETS | _RULE | _PERSISTENCES | _SIZES | {"sigma_world": 0.5},
    )
