"""Small DSGE models. Each keeps its source's parameter values as ``calibration``."""

from pymc_indirect.dsge import Model


def new_keynesian() -> Model:
    """The three-equation model of Kormilitsina and Nekipelov (2016, 3.1). It observes ``r``, ``y``, ``pi``.

    Returns
    -------
    Model
        Its ``calibration`` has the authors' values.
    """
    shocks = ["epsilon", "gamma", "zeta"]
    return Model(
        """
        y = y(+1) - r + pi(+1) + demand
        pi = beta*pi(+1) + kappa*y + cost
        r = alpha_R*r(-1) + alpha_pi*pi + alpha_Y*y + policy
        demand = rho_epsilon*demand(-1) + sigma_epsilon*epsilon
        cost = rho_gamma*cost(-1) + sigma_gamma*gamma
        policy = rho_zeta*policy(-1) + sigma_zeta*zeta
        """,
        variables="r y pi demand cost policy",
        shocks=shocks,
        calibration={"beta": 0.9, "kappa": 0.7, "alpha_R": 0.7, "alpha_pi": 0.5, "alpha_Y": 0.15}
        | {f"{kind}_{shock}": value for kind, value in [("rho", 0.8), ("sigma", 1.0)] for shock in shocks},
    )


def crra_business_cycle() -> Model:
    """The RBC model of Blasques and Duplinskiy (2018, section 4.1), in levels, with risk aversion ``psi``.

    ``k`` is the capital chosen in a period, which produces in the next.

    Returns
    -------
    Model
        Its ``calibration`` has the authors' values.
    """
    return Model(
        """
        c^(-psi) = beta*c(+1)^(-psi)*(alpha*y(+1)/k + 1 - delta)
        k = (1 - delta)*k(-1) + y - c
        y = exp(z)*k(-1)^alpha
        z = rho*z(-1) + sigma*e
        """,
        variables="y c k z",
        shocks="e",
        steady_state={"z": 0, "k": "(alpha/(1/beta - 1 + delta))^(1/(1 - alpha))", "y": "k^alpha", "c": "y - delta*k"},
        calibration={"alpha": 0.33, "beta": 0.99, "psi": 1.75, "delta": 1.0, "rho": 0.95, "sigma": 0.0104},
    )


def hybrid_policy_rule() -> Model:
    """The New Keynesian model of Tryphonides (2016, chapter 4), whose rule reacts to past and to expected values.

    It observes the output gap ``x``, inflation ``pi`` and the interest rate ``i``. The source does not give the slope
    of the Phillips curve, so it is the usual one under Calvo pricing with the share ``xi`` of fixed prices. The
    calibration is the priors' means, with unit shocks.

    Returns
    -------
    Model
        The model, with its ``calibration``.
    """
    return Model(
        """
        kappa = (1 - xi)*(1 - beta*xi)*(sigma + vartheta)/xi
        x = x(+1) - (i - pi(+1))/sigma + demand
        pi = beta*pi(+1) + kappa*x + cost
        i = rho_i*i(-1) + phi_pi*pi(-1) + phi_y*x(-1) + phi_pi_e*pi(+1) + phi_y_e*x(+1) + sigma_3*e3
        demand = rho_y*demand(-1) + sigma_1*e1
        cost = rho_pi*cost(-1) + sigma_2*e2
        """,
        variables="x pi i demand cost",
        shocks="e1 e2 e3",
        calibration={"sigma": 2.0, "beta": 0.98, "vartheta": 4.0, "xi": 2 / 3, "rho_i": 0.75, "rho_y": 0.75}
        | {"rho_pi": 0.75, "phi_pi": 2.7, "phi_pi_e": 2.7, "phi_y": 1.0, "phi_y_e": 1.0}
        | {"sigma_1": 1.0, "sigma_2": 1.0, "sigma_3": 1.0},
    )
