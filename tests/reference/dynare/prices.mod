// A New Keynesian model with a price level, which is observed if LEVEL is set. Dynare 5.3 writes prices0.json and
// prices1.json from this file and series.csv, with -DLEVEL=0 and -DLEVEL=1.
@#ifndef LEVEL
@#define LEVEL = 0
@#endif
var y pie r d u;
@#if LEVEL
var p;
@#endif
varexo e_d e_u e_r;
parameters beta kappa phi sigma rho_d rho_u inertia goal slack;
beta = 0.99; kappa = 0.2; phi = 1.6; sigma = 1.2; rho_d = 0.7; rho_u = 0.4; inertia = 0.5; goal = 0.5; slack = 0.1;

model(linear);
y = y(+1) - (r - pie(+1))/sigma + d;
pie - goal = beta*(pie(+1) - goal) + kappa*y + u;
r - goal = inertia*(r(-1) - goal) + (1 - inertia)*(phi*(pie - goal) + slack*y) + e_r;
d = rho_d*d(-1) + e_d;
u = rho_u*u(-1) + e_u;
@#if LEVEL
p = p(-1) + pie - goal;
@#endif
end;

steady_state_model;
pie = goal; r = goal;
end;

shocks;
var e_r; stderr 0.25;
end;

estimated_params;
stderr e_d, 0.4, inv_gamma_pdf, 0.3, inf;
stderr e_u, 0.2, 0.01, 3, inv_gamma1_pdf, 0.1, 2;
stderr y, 0.15, inv_gamma2_pdf, 0.2, 0.1;
corr e_d, e_u, 0.3, beta_pdf, 0, 0.3, -1, 1;
kappa, 0.25, gamma_pdf, 0.2, 0.1;
phi, 1.7, gamma_pdf, 1.5, 0.25, 1;
sigma, 1.1, weibull_pdf, 1, 0.4;
rho_d, 0.75, 0.01, 0.99, beta_pdf, 0.5, 0.2;
rho_u, 0.3, uniform_pdf, , , 0, 1;
inertia, 0.6, uniform_pdf, 0.5, 0.25;
goal, 0.45, normal_pdf, 0.5, 0.2;
end;

@#if LEVEL
varobs y p r;
estimation(datafile = 'series.m', mode_compute = 0, mh_replic = 0, plot_priors = 0, nograph, diffuse_filter, smoother) y;
@#else
varobs y pie r;
estimation(datafile = 'series.m', mode_compute = 0, mh_replic = 0, plot_priors = 0, nograph, smoother) y;
@#endif
shock_decomposition(parameter_set = calibration, nograph);
verbatim;
x = get_all_parameters(estim_params_, M_);
bounds = prior_bounds(bayestopt_, 0);
options_.qz_criterium = 1 + 1e-6;
options_.riccati_tol = 0;
out.log_prior = priordens(x, bayestopt_.pshape, bayestopt_.p6, bayestopt_.p7, bayestopt_.p3, bayestopt_.p4);
out.log_likelihood = -dsge_likelihood(x, dataset_, dataset_info, options_, M_, estim_params_, bayestopt_, bounds, oo_) - out.log_prior;
@#if !LEVEL
out.output_decomposition = squeeze(oo_.shock_decomposition(1, 1:4, :));
@#endif
file = fopen('prices@{LEVEL}.json', 'w'); fprintf(file, '%s\n', jsonencode(out)); fclose(file);
end;
