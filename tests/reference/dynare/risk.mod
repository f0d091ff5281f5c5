// Two sectors with correlated shocks, at second order. Dynare 5.3 writes risk.json from this file.
@#define sectors = ["a", "b"]
@#define with_habit = 1

var c $C$ (long_name='consumption') k ${K}$ (long_name='capital') y r distress;
@#for s in sectors
var z_@{s};
varexo e_@{s};
@#endfor
parameters alpha beta delta gamma habit rho scale size_b;
predetermined_variables k;

quarters = 4;
alpha = 0.33;
beta = 0.96^(1/quarters);
delta = 0.1/quarters;
gamma = 3; rho = 0.9; size_b = 0.02;
@#if with_habit
habit = 0.3;
@#else
habit = 0;
@#endif

model;
# surplus = c - habit*c(-1);
# next = c(+1) - habit*c;
[name='Euler equation']
surplus^(-gamma) = beta*next^(-gamma)*(alpha*y(+1)/k(+1) + 1 - delta);
[name='bond']
surplus^(-gamma) = beta*r*next^(-gamma);
y = scale*(0.5*exp(z_a) + 0.5*exp(z_b))*k^alpha;
k(+1) = (1 - delta)*k + y - c;
distress = normcdf(log(STEADY_STATE(y)/y), 0.1, 0.2) + 0.1*erf(z_a + 0.3) + normpdf(z_b - 1)
          + max(c, 0.1) - min(y, 100);
@#for s in sectors
z_@{s} = rho*z_@{s}(-1) + e_@{s};
@#endfor
end;

steady_state_model;
rental = 1/beta - 1 + delta;
y = 1;
k = alpha/rental;
scale = k^(-alpha);
c = y - delta*k;
r = 1/beta;
distress = normcdf(0, 0.1, 0.2) + 0.1*erf(0.3) + normpdf(-1) + c - y;
end;

shocks;
var e_a = 0.01^2;
var e_b; stderr size_b;
corr e_a, e_b = 0.4;
end;

steady;
check;
stoch_simul(order = 1, irf = 6, ar = 1, nograph, noprint, conditional_variance_decomposition = [1 4]);
out.steady = oo_.steady_state;
out.variance = oo_.var;
out.irf = oo_.irfs;
out.shares = oo_.variance_decomposition / 100;
out.forecast_shares = reshape(oo_.conditional_variance_decomposition, [], 1);

options_.conditional_variance_decomposition = [];
stoch_simul(order = 1, irf = 0, hp_filter = 1600, filtered_theoretical_moments_grid = 4096, noprint);
out.hp_variance = oo_.var;
out.hp_shares = oo_.variance_decomposition / 100;

stoch_simul(order = 2, pruning, irf = 0, hp_filter = 0, noprint);
verbatim;
dr = oo_.dr;
rows = dr.inv_order_var;
out.states = M_.endo_names(dr.order_var(M_.nstatic + (1:M_.nspred)));
out.ghxx = dr.ghxx(rows, :); out.ghxu = dr.ghxu(rows, :); out.ghuu = dr.ghuu(rows, :); out.ghs2 = dr.ghs2(rows);
out.mean = oo_.mean;
pruned = pruned_state_space_system(M_, options_, dr, rows, 1, 0, 0);
out.pruned_variance = pruned.Var_y;
out.pruned_lagged = pruned.Var_yi(:, :, 1);
file = fopen('risk.json', 'w');
fprintf(file, '%s\n', jsonencode(out));
fclose(file);
end;
